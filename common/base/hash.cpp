#include "common/base/hash.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#if __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>  // Picks AVX2 or AVX-512 at run time.
#else
#include <xxhash.h>
#endif

#include <memory>

#include "common/base/check.h"

namespace tailorfs {
namespace {

using MacContext = std::unique_ptr<EVP_MAC_CTX, void (*)(EVP_MAC_CTX*)>;

MacContext new_hmac() {
  const std::unique_ptr<EVP_MAC, void (*)(EVP_MAC*)> mac(EVP_MAC_fetch(nullptr, "HMAC", nullptr), &EVP_MAC_free);
  MacContext context(EVP_MAC_CTX_new(mac.get()), &EVP_MAC_CTX_free);
  std::string digest = "SHA256";
  const std::array parameters{OSSL_PARAM_construct_utf8_string("digest", digest.data(), 0), OSSL_PARAM_construct_end()};
  check(context && EVP_MAC_CTX_set_params(context.get(), parameters.data()) == 1, "OpenSSL has HMAC-SHA-256");
  return context;
}

const unsigned char* raw(std::string_view bytes) { return reinterpret_cast<const unsigned char*>(bytes.data()); }

}  // namespace

uint64_t hash64(std::string_view bytes, uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

std::array<uint64_t, 2> hash128(std::string_view bytes, uint64_t seed) {
  const XXH128_hash_t hash = XXH3_128bits_withSeed(bytes.data(), bytes.size(), seed);
  return {hash.high64, hash.low64};
}

std::string keyed_hash(std::string_view key, std::string_view bytes) {
  thread_local const MacContext context = new_hmac();  // Making one costs several times the hash.
  std::string tag(32, 0);
  size_t size = 0;
  check(!key.empty() && EVP_MAC_init(context.get(), raw(key), key.size(), nullptr) == 1 &&
            EVP_MAC_update(context.get(), raw(bytes), bytes.size()) == 1 &&
            EVP_MAC_final(context.get(), reinterpret_cast<unsigned char*>(tag.data()), &size, tag.size()) == 1,
        "HMAC works");
  return tag;
}

bool secrets_equal(std::string_view left, std::string_view right) {
  return left.size() == right.size() && CRYPTO_memcmp(left.data(), right.data(), left.size()) == 0;
}

}  // namespace tailorfs
