#include "server/namespace/content_editor.h"

#include <algorithm>
#include <set>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/messages.h"
#include "common/rules/links.h"
#include "common/rules/records.h"

namespace kestrelfs::server {

absl::Status CheckExtent(const v1::Extent& extent) {
  const v1::Blob& blob = extent.blob();
  if (extent.length() == 0 || blob.size() > kMaxBlobBytes ||
      blob.stores().empty() != rules::IsLinked(blob) ||
      uint64_t{extent.blob_offset()} + extent.length() > blob.size()) {
    return Error(EINVAL, "an extent lies outside its blob");
  }
  return extent.offset() > kMaxFileBytes - extent.length() ? Error(EFBIG) : absl::OkStatus();
}

std::vector<v1::Blob> BlobsOf(const v1::Content& content) {
  std::vector<v1::Blob> blobs;
  std::set<BlobId> seen;
  for (const v1::Extent& extent : content.extents()) {
    if (!rules::IsLinked(extent.blob()) && seen.insert(rules::IdOf(extent.blob())).second)
      blobs.push_back(extent.blob());
  }
  return blobs;
}

ContentEditor::ContentEditor(v1::Content& content)
    : content_(content), head_(content.head()), taken_over_(content.extents_size()) {}

absl::Status ContentEditor::WriteHead(uint64_t offset, std::string_view data) {
  if (offset > kMaxHeadBytes || data.size() > kMaxHeadBytes - offset) {
    return Error(EMSGSIZE, "these bytes belong in a blob");
  }
  Punch(offset, offset + data.size());
  if (head_.size() < offset + data.size()) head_.resize(offset + data.size());
  head_.replace(offset, data.size(), data);
  return absl::OkStatus();
}

absl::Status ContentEditor::WriteExtent(const v1::Extent& extent) {
  KFS_RETURN_IF_ERROR(CheckExtent(extent));
  const uint64_t end = extent.offset() + extent.length();
  Punch(extent.offset(), end);
  if (extent.offset() < head_.size() && end >= head_.size()) head_.resize(extent.offset());
  extents_.emplace(extent.offset(), extent);
  return absl::OkStatus();
}

void ContentEditor::CutAt(uint64_t size) {
  Punch(size, UINT64_MAX);
  if (head_.size() > size) head_.resize(size);
}

void ContentEditor::SplitAt(uint64_t offset) {
  auto found = extents_.lower_bound(offset);
  if (found == extents_.begin()) return;
  v1::Extent& left = (--found)->second;
  if (left.offset() + left.length() <= offset) return;
  const auto kept = static_cast<uint32_t>(offset - left.offset());
  v1::Extent right = left;
  right.set_offset(offset);
  right.set_blob_offset(left.blob_offset() + kept);
  right.set_length(left.length() - kept);
  left.set_length(kept);
  extents_.emplace(offset, std::move(right));
}

void ContentEditor::TakeOver(uint64_t begin, uint64_t end) {
  const auto& old = content_.extents();
  auto extent = std::partition_point(old.begin(), old.end(), [&](const v1::Extent& candidate) {
    return candidate.offset() + candidate.length() <= begin;
  });
  for (; extent != old.end() && extent->offset() < end; ++extent) {
    if (!taken_over_[extent - old.begin()]) extents_.emplace(extent->offset(), *extent);
    taken_over_[extent - old.begin()] = true;
  }
}

void ContentEditor::Punch(uint64_t begin, uint64_t end) {
  TakeOver(begin, end);
  SplitAt(begin);
  SplitAt(end);
  for (auto it = extents_.lower_bound(begin); it != extents_.end() && it->first < end;) {
    if (!rules::IsLinked(it->second.blob()))
      punched_.emplace(rules::IdOf(it->second.blob()), it->second.blob());
    it = extents_.erase(it);
  }
}

absl::StatusOr<std::vector<v1::Blob>> ContentEditor::Finish() {
  if (std::count(taken_over_.begin(), taken_over_.end(), false) + extents_.size() > kMaxExtents) {
    return Error(EFBIG, Cat("a file may have ", kMaxExtents, " extents"));
  }
  size_t link_bytes = 0;
  for (const auto& [offset, extent] : extents_) link_bytes += extent.blob().link().size();
  for (int i = 0; link_bytes > 0 && i < content_.extents_size(); ++i)
    link_bytes += taken_over_[i] ? 0 : content_.extents(i).blob().link().size();
  if (link_bytes > kMaxLinkListBytes)
    return Error(EFBIG, "writes have cut this linked file into too many pieces; copy it");
  content_.set_head_crc(Crc32c(head_));
  content_.set_head(std::move(head_));
  auto& extents = *content_.mutable_extents();
  int kept = 0;
  for (int i = 0; i < extents.size(); ++i) {
    if (!taken_over_[i]) extents.SwapElements(kept++, i);
  }
  extents.DeleteSubrange(kept, extents.size() - kept);
  for (const auto& [offset, extent] : extents_) *extents.Add() = extent;
  std::inplace_merge(extents.pointer_begin(), extents.pointer_begin() + kept, extents.pointer_end(),
                     [](const v1::Extent* one, const v1::Extent* other) {
                       return one->offset() < other->offset();
                     });
  for (const v1::Extent& extent : extents) {
    if (punched_.empty()) break;
    punched_.erase(rules::IdOf(extent.blob()));
  }
  std::vector<v1::Blob> dropped;
  dropped.reserve(punched_.size());
  for (const auto& [id, blob] : punched_) dropped.push_back(blob);
  return dropped;
}

}  // namespace kestrelfs::server
