#pragma once

#include "pubsub/broker.h"
