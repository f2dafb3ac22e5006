#include "proxy-client/proxy_client.h"
