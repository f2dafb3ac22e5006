#include "common/base/result.h"

#include <cerrno>
#include <system_error>

namespace tailorfs {

Error system_error(std::string_view doing, int code) {
  return {code, std::string(doing) + ": " + std::generic_category().message(code)};
}

Error system_error(std::string_view doing) { return system_error(doing, errno); }

}  // namespace tailorfs
