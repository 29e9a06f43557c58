#ifndef KESTRELFS_COORD_STATE_PIN_HINTS_H_
#define KESTRELFS_COORD_STATE_PIN_HINTS_H_

#include "common/rules/walk.h"
#include "coord/state/map_store.h"

namespace kestrelfs::coord {

// Corrects the paths of the pins at or below a directory that has moved to `place`, or with null is
// gone. No record moves.
absl::Status UpdatePinHints(MapStore& maps, uint64_t directory, const Walked* place);

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_PIN_HINTS_H_
