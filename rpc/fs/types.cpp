#include "rpc/fs/types.h"

#include <unistd.h>

#include <vector>

namespace tailorfs {

Credential own_credential() {
  Credential credential{.uid = geteuid(), .gid = getegid()};
  std::vector<gid_t> groups(std::max(getgroups(0, nullptr), 0));
  groups.resize(std::max(getgroups(static_cast<int>(groups.size()), groups.data()), 0));
  for (const gid_t group : groups) credential.add_group(group);
  return credential;
}

}  // namespace tailorfs
