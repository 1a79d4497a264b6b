#pragma once

#include "command/table.h"
