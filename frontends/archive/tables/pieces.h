// How a file's list of pieces changes.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_TABLES_PIECES_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_TABLES_PIECES_H_

#include <vector>

#include "frontends/archive/format.h"

namespace kestrelfs::archive::live {

// Copies all but the pieces.
void CopyAttributes(const Entry& from, Entry& to);

// Gives the file the attributes of `change`, lays its pieces over the file's, and cuts them at the
// size. The objects of the file's own that it then no longer uses are added to `freed`.
void UpdateInode(Entry& file, const Entry& change, std::vector<Pack>* freed = nullptr);

// The place of the first piece that ends after `offset`.
int FirstPieceAfter(const Entry& file, uint64_t offset);

// Whether, from one version of a file to another, nobody has truncated it or written to the range.
bool IsUntouched(const Entry& before, const Entry& after, uint64_t begin, uint64_t end);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_TABLES_PIECES_H_
