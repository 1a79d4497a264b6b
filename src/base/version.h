#pragma once

#define MAYFLY_VERSION "1.0.0"
