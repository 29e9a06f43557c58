// Changes of exceptions and pins. They are safe to repeat, and EBUSY means to try again.
#ifndef KESTRELFS_COORD_OPS_MIGRATE_H_
#define KESTRELFS_COORD_OPS_MIGRATE_H_

#include "coord/placement/migrator.h"

namespace kestrelfs::coord::ops {

// Returns once the migration has started.
absl::Status Migrate(Migrator& migrator, Scheduler& scheduler, const v1::MigrateOp& op,
                     Instant deadline);
// Returns once the files of that name have moved.
absl::Status ChangeException(Migrator& migrator, Scheduler& scheduler,
                             const v1::Exception& exception, Instant deadline);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_MIGRATE_H_
