/* Comes first in each file of the preload, so that no address is taken through a table that would need relocating. */
#pragma GCC visibility push(hidden)
