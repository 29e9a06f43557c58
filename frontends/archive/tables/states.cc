#include "frontends/archive/tables/states.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::archive::live {

namespace {

using StateRecord = v1::writable::DirectoryState;

// Each further try means that a whole checkpoint has overtaken a read.
constexpr int kStateReadTries = 20;

absl::Status ReadState(s3::ObjectStore& store, const std::string& key, StateRecord& record,
                       std::string& seal) {
  KFS_ASSIGN_OR_RETURN(const std::string bytes, store.Get(key));
  seal = bytes.substr(0, kSealBytes);
  absl::Status status = Unseal(key, bytes, record).status();
  if (status.ok() && !IsSound(record.table())) status = Error(EBADMSG, "it is malformed");
  if (status.ok() && record.superseded()) status = Error(ENOENT, "what replaced it is missing");
  return Annotate(status, Quote(store.UrlOf(key)));
}

}  // namespace

absl::StatusOr<States::Loaded> States::TryLoad(uint64_t directory) {
  const std::string prefix = StatePrefix(directory);
  Loaded loaded{{.directory = directory, .leader = CreatorOf(directory)}};
  State& state = loaded.state;
  KFS_ASSIGN_OR_RETURN(state.stored, ListNumbers(store_, prefix));
  StateRecord record;
  if (!state.stored.empty()) {
    state.number = state.stored.back();
    KFS_RETURN_IF_ERROR(ReadState(store_, NumberedKey(prefix, state.number), record, state.seal));
    state.leader = record.leader();
    state.position = record.position();
    state.base = record.base();
  }
  if (state.base == 0) {
    if (CreatorOf(directory) != 0) return loaded;
    KFS_ASSIGN_OR_RETURN(loaded.table, origin_.Load(directory));
    return loaded;
  }
  if (std::string seal; state.base != state.number)
    KFS_RETURN_IF_ERROR(ReadState(store_, NumberedKey(prefix, state.base), record, seal));
  if (record.table().directory() != directory)
    return Error(ENOENT,
                 Cat(Quote(store_.UrlOf(NumberedKey(prefix, state.base))), " has no table"));
  loaded.table.emplace(directory).Apply(record.table());
  return loaded;
}

absl::StatusOr<States::Loaded> States::Load(uint64_t directory) {
  for (int tries = 1;; ++tries) {
    absl::StatusOr<Loaded> loaded = TryLoad(directory);
    if (ErrorNumber(loaded.status()) != ENOENT) return loaded;
    if (tries == kStateReadTries)
      return Error(EBADMSG, Cat("a directory's table is damaged: ", loaded.status().message()));
  }
}

absl::Status States::Advance(State& state, uint32_t leader, uint64_t position,
                             std::optional<Edit> table) {
  const std::string prefix = StatePrefix(state.directory);
  const std::string key = NumberedKey(prefix, state.number + 1);
  StateRecord record;
  record.set_nonce(RandomId());
  record.set_leader(leader);
  record.set_position(position);
  record.set_base(table ? state.number + 1 : state.base);
  if (table) *record.mutable_table() = *std::move(table);
  if (record.ByteSizeLong() + kSealBytes > kMaxS3ReplyBytes)
    return Error(EFBIG, Cat("the table for ", Quote(store_.UrlOf(key)), " is too large"));
  const std::string bytes = Seal(key, record, kWritableFormat);
  KFS_RETURN_IF_ERROR(store_.PutNew(key, bytes));
  if (state.number > 0) {
    const absl::StatusOr<std::string> before =
        store_.Get(NumberedKey(prefix, state.number), 0, kSealBytes);
    if (ErrorNumber(before.status()) != ENOENT) KFS_RETURN_IF_ERROR(before.status());
    if (!before.ok() || *before != state.seal) return Error(EEXIST, "the directory has moved on");
  }
  state.stored.push_back(++state.number);
  state.leader = leader;
  state.position = position;
  state.base = record.base();
  state.seal = bytes.substr(0, kSealBytes);
  if (record.has_table()) DeleteOlder(state);
  return absl::OkStatus();
}

absl::Status States::Claim(State& state, uint32_t leader, uint64_t position,
                           std::optional<Edit> table) {
  KFS_RETURN_IF_ERROR(Advance(state, leader, position, std::move(table)));
  if (state.number == 1) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(const auto numbers, ListNumbers(store_, StatePrefix(state.directory)));
  return !numbers.empty() && numbers.back() == state.number
             ? absl::OkStatus()
             : Error(EEXIST, "the directory has moved on");
}

// What it cannot delete now, the next checkpoint does.
void States::DeleteOlder(State& state) {
  const std::string prefix = StatePrefix(state.directory);
  if (std::ranges::count(state.stored, 2) > 0) {
    StateRecord stub;
    stub.set_superseded(true);
    const std::string key = NumberedKey(prefix, 1);
    if (!store_.Put(key, Seal(key, stub, kWritableFormat)).ok()) return;
  }
  const auto kept = std::ranges::find_if(state.stored, [&](uint64_t number) {
    return number == state.number ||
           (number > 1 && !store_.Delete(NumberedKey(prefix, number)).ok());
  });
  state.stored.erase(state.stored.begin(), kept);
}

}  // namespace kestrelfs::archive::live
