// Stores the entries of one source.
//
// clang-format off
// Invariants:
//  - Two entries of one path are never in flight together, so the later one wins.
// clang-format on
#ifndef KESTRELFS_TOOLS_TRANSFER_IMPORTER_H_
#define KESTRELFS_TOOLS_TRANSFER_IMPORTER_H_

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "libfs/file/background.h"
#include "tools/transfer/directories.h"
#include "tools/transfer/load.h"
#include "tools/transfer/path_resolver.h"
#include "tools/transfer/prune.h"
#include "tools/transfer/source.h"
#include "tools/transfer/transfer_log.h"

namespace kestrelfs::transfer {

// The directory that one or more sources go to, and what they have put there. It is for one
// thread, and borrows its arguments.
class Destination {
 public:
  // `tracks_names` costs memory for each file. A mirror always does it.
  Destination(const Client& client, std::string top, const ImportOptions& options, TransferLog& log,
              bool tracks_names);

  // Once all sources are in: gives the directories their attributes. Before that, a mirror deletes
  // what they lack, if they were read `whole`.
  absl::Status Finish(bool whole);

  const libfs::TreeClient& tree() const { return tree_; }
  Directories& directories() { return directories_; }
  Claims* claims() { return claims_ ? &*claims_ : nullptr; }

 private:
  const ImportOptions& options_;
  TransferLog& log_;
  const libfs::TreeClient tree_;
  Directories directories_{tree_, options_, log_};
  std::optional<Claims> claims_;
};

// Its thread reads the source, makes the directories and stores the large files. Other files go in
// loads, which other threads store meanwhile. Those share only the tree with it, and the destructor
// cancels them and waits. It borrows its arguments.
class Importer {
 public:
  enum class Kind { kFolder, kArchive, kBucket };
  struct Origin {
    Kind kind;
    uint32_t number = 0;  // Among the sources of the destination.
    std::string folder;
    std::string archive_name;  // Quoted, if refusals should name it.
    std::shared_ptr<const RemoteObject> linked_archive;
    // May take a file for itself, and says whether it has.
    std::function<bool(const Entry&)> divert;
    std::function<void(const TransferProgress&)> on_progress;
  };

  Importer(Source& source, Origin origin, Destination& destination, const ImportOptions& options,
           TransferLog& log);

  // The counts leave out directories.
  absl::StatusOr<TransferCounts> Run();

  bool has_refused() const { return has_refused_; }

 private:
  bool is_archive() const { return origin_.kind == Kind::kArchive; }
  size_t load_limit() const;

  absl::Status Refuse(std::string_view name, absl::string_view reason);
  absl::Status Add(Entry& entry, const Reader& read);
  absl::Status CheckLength(const std::string& name) const;
  absl::Status Place(Entry& entry);
  absl::Status Claim(const Entry& entry);
  absl::Status AddLeaf(Entry entry, const Reader& read);
  absl::Status AddHardLink(Item item);
  absl::Status AddLarge(Item& item, Reader read);
  absl::Status MakeWay(std::span<const Item> items);
  absl::Status Ship();
  absl::Status AwaitLoads(size_t leave_running);
  absl::Status Drain();
  absl::Status Settle();
  absl::Status DoWithoutLink(const Item& item, const absl::Status& cause);
  void Report();

  Source& source_;
  const Origin origin_;
  const libfs::TreeClient& tree_;
  Directories& directories_;
  Claims* const claims_;
  const ImportOptions& options_;
  TransferLog& log_;
  const size_t top_length_;
  const bool is_root_;
  TransferCounts counts_;
  bool has_refused_ = false;
  bool warned_of_slash_ = false;
  bool warned_of_xattrs_ = false;

  PathResolver resolver_;
  std::vector<Item> load_;
  size_t load_entries_ = 0;
  size_t load_bytes_ = 0;
  std::vector<Item> hard_links_;
  absl::flat_hash_set<size_t> unmade_links_;  // Hashes of their names.
  size_t link_bytes_ = 0;
  absl::flat_hash_set<size_t> busy_;  // Hashes of the archive's paths that may not be stored yet.
  libfs::BackgroundQueue<absl::StatusOr<LoadOutcome>> loads_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_IMPORTER_H_
