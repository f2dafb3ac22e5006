#include "proxy-server/proxy_server.h"
