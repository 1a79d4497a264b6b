#pragma once

#include "command/server/subscription.h"
