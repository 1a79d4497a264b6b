#pragma once

/* Sets up the allocator, and raises the limit on descriptors as far as it goes. Warns if that is too few. */
void process_prepare(unsigned max_clients);
