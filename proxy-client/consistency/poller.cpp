#include "proxy-client/consistency/poller.h"

namespace tailorfs {

Task<std::optional<Poller::News>> Poller::poll(std::shared_ptr<Channel> channel, std::vector<Handle> renewals) {
  for (News news = News::none;;) {
    const Instant sent = context_.runtime.now();
    const link::GetinvArgs getinv{applied_, std::exchange(renewals, {})};
    const Result<link::GetinvReply> reply = co_await context_.link.call_once(channel, getinv);
    if (!reply) co_return std::nullopt;
    round_trip_ = context_.runtime.now() - sent;

    if (reply->force_invalidate) {
      news = News::everything;
      co_await context_.cache.revoke_all();
    } else if (!reply->files.empty()) {
      news = std::max(news, News::some);
      const link::RecallArgs changed{reply->files};
      co_await context_.cache.revoke(changed);
    }
    applied_ = reply->timestamp;
    if (reply->poll_again) continue;
    complete_at_ = sent;
    context_.link.polled.notify_all();
    co_return news;
  }
}

}  // namespace tailorfs
