#include "frontends/archive/tables/pieces.h"

#include <algorithm>
#include <array>
#include <map>

namespace kestrelfs::archive::live {

namespace {

// The objects of a file's own that have lost a piece, by id.
using Loosened = std::map<uint64_t, Pack>;

// Takes the bytes from `begin` to `end` out of the pieces, and gives the place of the gap.
int Punch(Entry& file, uint64_t begin, uint64_t end, Loosened& loosened) {
  auto& pieces = *file.mutable_pieces();
  int first = FirstPieceAfter(file, begin);
  if (first < pieces.size() && pieces[first].file_offset() < begin) {
    if (EndOf(pieces[first]) > end) {  // The part behind the gap becomes a piece of its own.
      Piece* const copy = pieces.Add();
      *copy = pieces[first];
      std::rotate(pieces.pointer_begin() + first, pieces.pointer_end() - 1, pieces.pointer_end());
    }
    Piece& head = pieces[first++];
    head.set_cut(head.cut() + (EndOf(head) - begin));
  }
  int last = first;
  for (; last < pieces.size() && EndOf(pieces[last]) <= end; ++last) {
    if (const Pack& pack = pieces[last].pack(); pack.own()) loosened.emplace(pack.id(), pack);
  }
  if (last < pieces.size() && pieces[last].file_offset() < end) {
    Piece& tail = pieces[last];
    tail.set_skip(tail.skip() + (end - tail.file_offset()));
    tail.set_file_offset(end);
  }
  pieces.DeleteSubrange(first, last - first);
  return first;
}

// For each stretch of the range that is no hole: its bounds, its pack, and its place there.
std::vector<std::array<uint64_t, 4>> SourcesOf(const Entry& file, uint64_t begin, uint64_t end) {
  std::vector<std::array<uint64_t, 4>> sources;
  for (int i = FirstPieceAfter(file, begin); i < file.pieces_size(); ++i) {
    const Piece& piece = file.pieces(i);
    const uint64_t from = std::max(begin, piece.file_offset());
    if (from >= end) break;
    sources.push_back({from, std::min(end, EndOf(piece)), piece.pack().id(),
                       piece.offset() + piece.skip() + (from - piece.file_offset())});
  }
  return sources;
}

}  // namespace

void CopyAttributes(const Entry& from, Entry& to) {
  to.set_mode(from.mode());
  to.set_uid(from.uid());
  to.set_gid(from.gid());
  to.set_size(from.size());
  to.set_atime_ns(from.atime_ns());
  to.set_mtime_ns(from.mtime_ns());
  to.set_ctime_ns(from.ctime_ns());
  to.set_rdev(from.rdev());
  to.set_inode(from.inode());
  to.set_version(from.version());
  to.set_truncation(from.truncation());
  to.set_links(from.links());
  *to.mutable_xattrs() = from.xattrs();
  // Setting a string allocates one, even if it is empty.
  from.link_target().empty() ? to.clear_link_target() : to.set_link_target(from.link_target());
  from.content_tag().empty() ? to.clear_content_tag() : to.set_content_tag(from.content_tag());
}

void UpdateInode(Entry& file, const Entry& change, std::vector<Pack>* freed) {
  CopyAttributes(change, file);
  Loosened loosened;
  auto& pieces = *file.mutable_pieces();
  for (const Piece& piece : change.pieces()) {
    if (SizeOf(piece) == 0) continue;
    const int place = Punch(file, piece.file_offset(), EndOf(piece), loosened);
    *pieces.Add() = piece;
    std::rotate(pieces.pointer_begin() + place, pieces.pointer_end() - 1, pieces.pointer_end());
  }
  Punch(file, file.size(), UINT64_MAX, loosened);
  if (freed == nullptr || loosened.empty()) return;
  for (const Piece& piece : pieces) loosened.erase(piece.pack().id());
  for (auto& [id, pack] : loosened) freed->push_back(std::move(pack));
}

int FirstPieceAfter(const Entry& file, uint64_t offset) {
  const auto found = std::partition_point(file.pieces().begin(), file.pieces().end(),
                                          [&](const Piece& one) { return EndOf(one) <= offset; });
  return static_cast<int>(found - file.pieces().begin());
}

bool IsUntouched(const Entry& before, const Entry& after, uint64_t begin, uint64_t end) {
  return before.truncation() == after.truncation() &&
         SourcesOf(before, begin, end) == SourcesOf(after, begin, end);
}

}  // namespace kestrelfs::archive::live
