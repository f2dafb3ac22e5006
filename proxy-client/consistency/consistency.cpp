#include "proxy-client/consistency/consistency.h"

namespace tailorfs {

Task<void> ClientConsistency::join(std::shared_ptr<Channel> /*channel*/) { co_return; }

Task<void> ClientConsistency::stay(std::shared_ptr<Channel> /*channel*/) { co_return; }

std::unique_ptr<ClientConsistency> make_client_model(const ClientModelContext& context, const SessionTerms& terms) {
  switch (terms.model) {
    case Model::polling: return make_polling(context, terms.polling);
    case Model::delegation: return make_delegation(context, terms.delegation);
    case Model::whole_file: return make_whole_file(context);
    case Model::close_to_open: break;
  }
  return make_close_to_open(context);
}

}  // namespace tailorfs
