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
  std::set<rules::Reference> seen;
  for (const v1::Extent& extent : content.extents()) {
    if (!rules::IsLinked(extent.blob()) && seen.insert(rules::ReferenceOf(extent.blob())).second)
      blobs.push_back(extent.blob());
  }
  return blobs;
}

v1::Content SliceOf(const v1::Content& content, uint64_t begin, uint64_t end) {
  v1::Content slice;
  if (begin < content.head().size()) {
    slice.set_head(content.head());
    slice.set_head_crc(content.head_crc());
  }
  for (const v1::Extent& whole : content.extents()) {
    const uint64_t first = std::max(begin, whole.offset());
    const uint64_t last = std::min(end, whole.offset() + whole.length());
    if (first >= last) continue;
    v1::Extent& extent = *slice.add_extents() = whole;
    extent.set_offset(first);
    extent.set_length(last - first);
    extent.set_blob_offset(whole.blob_offset() + (first - whole.offset()));
  }
  return slice;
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
  v1::Blob& blob = *extents_.emplace(extent.offset(), extent).first->second.mutable_blob();
  if (blob.share() == 0) blob.set_share(KnownShareOf(blob));
  return absl::OkStatus();
}

// A writer may commit the parts of a blob one by one, and a snapshot may come between them.
uint64_t ContentEditor::KnownShareOf(const v1::Blob& blob) {
  if (!shared_) {
    shared_.emplace();
    for (const v1::Extent& extent : content_.extents()) {
      if (extent.blob().share() != 0) shared_->push_back(rules::ReferenceOf(extent.blob()));
    }
    std::ranges::sort(*shared_);
  }
  const auto found = std::ranges::lower_bound(*shared_, rules::ReferenceOf(blob));
  return found != shared_->end() && found->first == rules::IdOf(blob) ? found->second : 0;
}

void ContentEditor::Zero(uint64_t begin, uint64_t end) {
  Punch(begin, end);
  if (begin >= head_.size()) return;
  if (end >= head_.size()) return head_.resize(begin);
  head_.replace(begin, end - begin, end - begin, '\0');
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
      punched_.emplace(rules::ReferenceOf(it->second.blob()), it->second.blob());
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
    punched_.erase(rules::ReferenceOf(extent.blob()));
  }
  std::vector<v1::Blob> dropped;
  dropped.reserve(punched_.size());
  for (const auto& [id, blob] : punched_) dropped.push_back(blob);
  return dropped;
}

}  // namespace kestrelfs::server
