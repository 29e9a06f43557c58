// The part of Connection that servers and admins look after a data node with.

#include <fcntl.h>

#include <string>
#include <vector>

#include "common/base/local_file.h"
#include "common/base/path.h"
#include "store/connection.h"

namespace kestrelfs::store {

rpc::Task<int> Connection::Probe() {
  for (const absl::StatusOr<PlacedBlob>& place : backend_.index.Find(Ids())) {
    const bool damaged = place.ok() && (backend_.damaged.Contains(place->id) ||
                                        !backend_.segments.Has(place->segment));
    Answer(damaged ? Error(EIO) : place.status(), place.ok() ? place->size : 0);
  }
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Usage() {
  const absl::StatusOr<rpc::StoreUsage> usage = backend_.Usage();
  for (size_t i = 0; i < items_.size(); ++i) Answer(usage.status());
  usage.value_or(rpc::StoreUsage()).AppendTo(reply_);
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::List() {
  if (items_.size() != 1) co_return co_await Refuse(EINVAL);
  const absl::StatusOr<std::vector<PlacedBlob>> found =
      backend_.index.List(items_.front().id, kMaxListedBlobs);
  Answer(found.status(), found.ok() ? found->size() : 0);
  for (size_t i = 0; found.ok() && i < found->size(); ++i) {
    const PlacedBlob& blob = (*found)[i];
    rpc::FrameItem{blob.id, blob.stored_at, blob.size}.AppendTo(reply_);
  }
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Sweep() {
  BlobIndex::Change change{.removed = Ids(), .spare_from = SpareFrom(), .for_good = true};
  const absl::Status status = co_await Apply(change);
  for (size_t i = 0; i < items_.size(); ++i) Answer(status);
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Seal() {
  absl::Status status = LocalFile::Open(backend_.seal_file, O_WRONLY | O_CREAT).status();
  if (status.ok()) status = SyncFolder(std::string(ParentPath(backend_.seal_file)));
  backend_.sealed = true;
  for (size_t i = 0; i < items_.size(); ++i) Answer(status);
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::About() {
  if (items_.size() != 1) co_return co_await Refuse(EINVAL);
  v1::Process process = backend_.resources.Describe(/*with_clients=*/items_.front().length != 0);
  backend_.disks.Describe(process);
  const std::string bytes = process.SerializeAsString();
  Answer(absl::OkStatus(), bytes.size());
  reply_ += bytes;
  co_return co_await socket_.Send(reply_);
}

}  // namespace kestrelfs::store
