#ifndef KESTRELFS_TOOLS_TRANSFER_SOURCE_H_
#define KESTRELFS_TOOLS_TRANSFER_SOURCE_H_

#include <memory>
#include <string>

#include "absl/functional/function_ref.h"
#include "tools/transfer/entry.h"
#include "tools/transfer/formats/byte_stream.h"
#include "tools/transfer/formats/name_decoder.h"

namespace kestrelfs::transfer {

// What an import or a copy reads, from one thread. Its errors name the file.
class Source {
 public:
  // `read` gives the entry's bytes, during the call. A folder and a bucket have none: their files
  // are opened by name.
  using Visit = absl::FunctionRef<absl::Status(Entry entry, const Reader& read)>;

  virtual ~Source() = default;

  // Call it once. An error of `visit` ends it.
  virtual absl::Status ForEach(Visit visit) = 0;

  virtual TransferProgress Progress(const TransferCounts& done) = 0;
};

struct FolderOptions {
  Keep keep = Keep::kAll;
  bool find_totals = false;
  OnFailure on_failure;  // Without it, the first entry that cannot be read ends the walk.
};

// A directory's entries come before anything inside them.
absl::StatusOr<std::unique_ptr<Source>> OpenFolder(const std::string& folder,
                                                   FolderOptions options);

// `input` and `names` must outlive these.
absl::StatusOr<std::unique_ptr<Source>> OpenTar(Input& input, NameDecoder& names);
absl::StatusOr<std::unique_ptr<Source>> OpenZip(InputFile& input, NameDecoder& names);
// With `locate`, an entry gets its `offset` if its bytes lie in the archive as they are, and must
// not be read. LocateInTar does that for a tar which is not compressed.
absl::StatusOr<std::unique_ptr<Source>> OpenZipAt(RandomInput& input, NameDecoder& names,
                                                  bool locate);
absl::StatusOr<std::unique_ptr<Source>> LocateInTar(RandomInput& input, NameDecoder& names);

bool LooksLikeZip(std::string_view start);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_SOURCE_H_
