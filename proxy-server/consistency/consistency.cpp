#include "proxy-server/consistency/consistency.h"

namespace tailorfs {

Task<link::GetinvReply> Consistency::poll(ClientId /*client*/, link::GetinvArgs /*args*/) {
  co_return link::GetinvReply{.force_invalidate = true};
}

Task<Consistency::Admission> Consistency::admit(Caller /*caller*/, std::optional<Touch> /*touch*/) {
  co_return Admission();
}

Task<void> Consistency::conclude(Caller /*caller*/, Conclusion conclusion) {
  for (const Mention& mention : conclusion.mentions) mention.attributes->grant = Grant::read;
  co_return;
}

Task<std::vector<Grant>> Consistency::delegate(ClientId /*to*/, link::TakeArgs args) {
  co_return std::vector(args.files.size(), Grant::none);
}

std::unique_ptr<Consistency> make_consistency(const ModelContext& context) {
  switch (context.options.terms.model) {
    case Model::polling: return make_polling(context);
    case Model::delegation: return make_delegation(context);
    case Model::close_to_open:
    case Model::whole_file: break;
  }
  return std::make_unique<Consistency>();
}

}  // namespace tailorfs
