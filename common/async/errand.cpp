#include "common/async/errand.h"

namespace tailorfs {
namespace {

// Null outside coroutines, so a loop may move between threads.
thread_local Errand* current_errand = nullptr;

}  // namespace

ErrandRef::ErrandRef() : errand_(current_errand) {
  if (errand_ != nullptr) errand_->references_.push_back(*this);
}

void ErrandRef::make_current() const { current_errand = get(); }

WaitingFor::WaitingFor(WaitCause why, uint64_t who) : cause(why), whom(who) {
  if (current_errand != nullptr) current_errand->obstacles_.push_back(*this);
}

Errand::Errand() { current_errand = this; }

Errand::~Errand() {
  // A call that is cancelled ends within some other errand.
  if (current_errand == this) outer_.make_current();
  while (!references_.alone()) references_.first()->unlink();
}

const WaitingFor* Errand::obstacle() const {
  const WaitingFor* chief = nullptr;
  for (const ListNode* node = obstacles_.first(); node != &obstacles_; node = node->first()) {
    const auto* each = static_cast<const WaitingFor*>(node);
    if (chief == nullptr || each->cause > chief->cause) chief = each;
  }
  return chief;
}

}  // namespace tailorfs
