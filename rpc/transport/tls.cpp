#include "rpc/transport/tls.h"

#include <fmt/format.h>
#include <openssl/err.h>
#include <openssl/ssl.h>

#include <array>
#include <cerrno>

#include "common/base/hash.h"
#include "common/base/log.h"

namespace tailorfs {
namespace {

constexpr std::string_view kIdentity = "tailorfs";
constexpr Duration kHandshakeLimit = 10s;
constexpr size_t kMostHandshakes = 256;  // At one listener.

const unsigned char* raw(std::string_view text) { return reinterpret_cast<const unsigned char*>(text.data()); }

// No certificates are set up and none is trusted, so the key is the only way through a handshake. The handshake
// includes a Diffie-Hellman exchange, so a key that leaks later does not open recorded traffic.
class TlsContext {
 public:
  explicit TlsContext(std::string key) : key_(std::move(key)) {
    SSL_CTX* context = context_.get();
    check(context != nullptr && SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) == 1 &&
              SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256") == 1,
          "OpenSSL has TLS 1.3");
    SSL_CTX_set_app_data(context, this);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, nullptr);
    // OpenSSL takes a pre-shared key for a resumed session, which a verifying server refuses unless it has a context.
    SSL_CTX_set_session_id_context(context, raw(kIdentity), kIdentity.size());
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_psk_use_session_callback(context, &offer_key);
    SSL_CTX_set_psk_find_session_callback(context, &find_key);
  }

  SSL* new_connection() const { return SSL_new(context_.get()); }

 private:
  static int find_key(SSL* ssl, const unsigned char* /*identity*/, size_t /*size*/, SSL_SESSION** session) {
    const std::string& key = static_cast<TlsContext*>(SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl)))->key_;
    *session = SSL_SESSION_new();
    return *session != nullptr && SSL_SESSION_set1_master_key(*session, raw(key), key.size()) == 1 &&
           SSL_SESSION_set1_id_context(*session, raw(kIdentity), kIdentity.size()) == 1 &&
           SSL_SESSION_set_cipher(*session, SSL_CIPHER_find(ssl, raw("\x13\x01"))) == 1 &&
           SSL_SESSION_set_protocol_version(*session, TLS1_3_VERSION) == 1;
  }

  static int offer_key(SSL* ssl, const EVP_MD* /*digest*/, const unsigned char** identity, size_t* size,
                       SSL_SESSION** session) {
    *identity = raw(kIdentity);
    *size = kIdentity.size();
    return find_key(ssl, *identity, *size, session);
  }

  std::string key_;
  std::unique_ptr<SSL_CTX, void (*)(SSL_CTX*)> context_{SSL_CTX_new(TLS_method()), &SSL_CTX_free};
};

// OpenSSL works on memory here, not on a socket, so that it runs over any Stream. One that was accepted is in its
// listener's list until the handshake is over.
class TlsStream final : public Stream, public ListNode {
 public:
  TlsStream(Runtime& runtime, const TlsContext& context, std::unique_ptr<Stream> inner, void (*set_role)(SSL*))
      : runtime_(runtime), inner_(std::move(inner)), ssl_(context.new_connection(), &SSL_free) {
    BIO* theirs = nullptr;
    BIO* ours = nullptr;
    check(ssl_ && BIO_new_bio_pair(&theirs, kBuffer, &ours, kBuffer) == 1, "OpenSSL has memory");
    wire_.reset(ours);
    SSL_set_bio(ssl_.get(), theirs, theirs);
    SSL_set_mode(ssl_.get(), SSL_MODE_ENABLE_PARTIAL_WRITE);
    set_role(ssl_.get());
  }

  Task<Result<void>> handshake() {
    bool late = false;
    const auto timer = runtime_.after(kHandshakeLimit, [&] {
      late = true;
      close();
    });
    while (true) {
      ERR_clear_error();
      const int outcome = SSL_get_error(ssl_.get(), SSL_do_handshake(ssl_.get()));
      const std::optional<Error> failure =
          outcome == SSL_ERROR_NONE || outcome == SSL_ERROR_WANT_READ ? std::nullopt : std::optional(handshake_error());
      Result<void> moved = co_await send();  // Also the alert that explains a failure.
      if (failure) co_return *failure;
      if (moved && outcome == SSL_ERROR_NONE) {
        unlink();
        co_return {};
      }
      if (moved) moved = co_await receive();
      if (late) co_return Error{ETIMEDOUT, "the TLS handshake got no answer in time"};
      if (!moved) co_return moved;
    }
  }

  Task<Result<size_t>> read(std::span<char> into) override {
    if (SSL_is_init_finished(ssl_.get()) == 0) {
      if (auto shaken = co_await handshake(); !shaken) co_return shaken.error();
    }
    while (true) {
      size_t size = 0;
      ERR_clear_error();  // In the library, the program may have left some on this thread.
      if (SSL_read_ex(ssl_.get(), into.data(), into.size(), &size) == 1) co_return size;
      if (SSL_want_read(ssl_.get()) == 0 || ERR_peek_error() != 0) co_return broken();
      if (auto received = co_await receive(); !received) co_return received.error();
    }
  }

  Task<Result<void>> write(std::span<const Bytes> pieces) override {
    // Small pieces share a TLS record.
    std::string gathered;
    for (const Bytes& piece : pieces) {
      std::string_view rest = piece.view();
      const size_t topping = std::min(rest.size(), kRecord - gathered.size());
      gathered += rest.substr(0, topping);
      rest.remove_prefix(topping);
      if (rest.empty()) continue;
      const size_t whole = rest.size() / kRecord * kRecord;
      if (auto done = co_await encrypt(gathered); !done) co_return done;
      if (auto done = co_await encrypt(rest.substr(0, whole)); !done) co_return done;
      gathered = rest.substr(whole);
    }
    if (auto done = co_await encrypt(gathered); !done) co_return done;
    co_return co_await send();
  }

  // The first message of a handshake shows it.
  bool has_shown_key() const { return SSL_session_reused(ssl_.get()) == 1; }

  void close() override {
    unlink();
    inner_->close();
  }
  Address local_address() const override { return inner_->local_address(); }
  Address remote_address() const override { return inner_->remote_address(); }

 private:
  static constexpr size_t kRecord = 16 * KiB;
  static constexpr size_t kBuffer = 160 * KiB;

  static std::string take_reason() {
    const char* reason = ERR_reason_error_string(ERR_get_error());
    ERR_clear_error();
    return reason != nullptr ? reason : "the connection was closed";
  }

  static Error broken() { return {ECONNRESET, "TLS: " + take_reason()}; }

  static Error handshake_error() {
    const int reason = ERR_GET_REASON(ERR_peek_error());
    const std::string text = take_reason();
    if (reason == SSL_R_BINDER_DOES_NOT_VERIFY || reason == SSL_R_SSLV3_ALERT_ILLEGAL_PARAMETER ||
        reason == SSL_R_TLSV1_ALERT_DECRYPT_ERROR) {
      return {EKEYREJECTED,
              "the other end has another key or session name; give both ends the same session and key_file"};
    }
    return {EPROTO, fmt::format("the other end is not a tailorfs proxy (TLS: {})", text)};
  }

  Task<Result<void>> encrypt(std::string_view text) {
    while (!text.empty()) {
      if (BIO_ctrl_pending(wire_.get()) + 2 * kRecord > kBuffer) {
        if (auto sent = co_await send(); !sent) co_return sent;
      }
      size_t size = 0;
      if (SSL_write_ex(ssl_.get(), text.data(), std::min(text.size(), kRecord), &size) != 1) co_return broken();
      text.remove_prefix(size);
    }
    co_return {};
  }

  Task<Result<void>> send() {
    std::array pending{Bytes::uninitialized(BIO_ctrl_pending(wire_.get()))};
    if (pending[0].empty()) co_return {};
    BIO_read(wire_.get(), pending[0].writable().data(), static_cast<int>(pending[0].size()));
    co_return co_await inner_->write(pending);
  }

  Task<Result<void>> receive() {
    char* space = nullptr;
    const int room = BIO_nwrite0(wire_.get(), &space);
    if (room <= 0) co_return broken();
    const Result<size_t> size = co_await inner_->read(std::span(space, room));
    if (!size) co_return size.error();
    BIO_nwrite(wire_.get(), &space, static_cast<int>(*size));
    co_return {};
  }

  Runtime& runtime_;
  std::unique_ptr<Stream> inner_;
  std::unique_ptr<SSL, void (*)(SSL*)> ssl_;
  std::unique_ptr<BIO, void (*)(BIO*)> wire_{nullptr, &BIO_vfree};
};

class TlsListener final : public Listener {
 public:
  TlsListener(Runtime& runtime, std::shared_ptr<TlsContext> context, std::unique_ptr<Listener> inner)
      : runtime_(runtime), context_(std::move(context)), inner_(std::move(inner)) {}

  Task<std::unique_ptr<Stream>> accept() override {
    std::unique_ptr<Stream> stream = co_await inner_->accept();
    // The dropped one frees its buffers when it next runs, which a flood would otherwise put off.
    if (make_room()) co_await runtime_.sleep(0s);
    auto secured = std::make_unique<TlsStream>(runtime_, *context_, std::move(stream), &SSL_set_accept_state);
    handshakes_.push_back(*secured);
    co_return std::move(secured);
  }
  Address address() const override { return inner_->address(); }

 private:
  // Anybody can begin a handshake, so a newcomer takes the place of the oldest that has not shown the key. Says
  // whether it did.
  bool make_room() {
    size_t count = 0;
    TlsStream* dropped = nullptr;
    for (ListNode* node = handshakes_.first(); node != &handshakes_; node = node->first(), ++count) {
      auto* stream = static_cast<TlsStream*>(node);
      if (dropped == nullptr || (dropped->has_shown_key() && !stream->has_shown_key())) dropped = stream;
    }
    if (count == 0) crowded_.clear(fmt::format("no handshake is waiting at {} any more", address().to_string()));
    if (count < kMostHandshakes) return false;
    crowded_.report(
        fmt::format("{} handshakes are unfinished at {}; dropping the oldest", count, address().to_string()));
    dropped->close();
    return true;
  }

  Runtime& runtime_;
  std::shared_ptr<TlsContext> context_;
  std::unique_ptr<Listener> inner_;
  ListNode handshakes_;
  log::Trouble crowded_;
};

class TlsNetwork final : public Network {
 public:
  TlsNetwork(Network& inner, Runtime& runtime, std::string key)
      : inner_(inner), runtime_(runtime), context_(std::make_shared<TlsContext>(std::move(key))) {}

  Task<Result<std::unique_ptr<Stream>>> connect(Address to, SourcePort source) override {
    Result<std::unique_ptr<Stream>> plain = co_await inner_.connect(to, source);
    if (!plain) co_return plain.error();
    auto stream = std::make_unique<TlsStream>(runtime_, *context_, std::move(*plain), &SSL_set_connect_state);
    if (const Result<void> shaken = co_await stream->handshake(); !shaken) {
      co_return Error{shaken.error().code,
                      fmt::format("cannot connect to {}: {}", to.to_string(), shaken.error().message)};
    }
    co_return std::unique_ptr<Stream>(std::move(stream));
  }

  Result<std::unique_ptr<Listener>> listen(const Address& at) override {
    Result<std::unique_ptr<Listener>> plain = inner_.listen(at);
    if (!plain) return plain;
    return std::unique_ptr<Listener>(std::make_unique<TlsListener>(runtime_, context_, std::move(*plain)));
  }

 private:
  Network& inner_;
  Runtime& runtime_;
  std::shared_ptr<TlsContext> context_;
};

}  // namespace

std::unique_ptr<Network> make_tls_network(Network& inner, Runtime& runtime, std::string_view session,
                                          std::string_view key) {
  return std::make_unique<TlsNetwork>(inner, runtime,
                                      keyed_hash(key, fmt::format("tailorfs link key for {}", session)));
}

}  // namespace tailorfs
