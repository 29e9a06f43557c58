// The linker puts these in place of three functions, to make a program that has the bugs which
// PLANTED_BUG names. The simulations and the fault run must catch each.

#include <cstdlib>

#include "common/kv/receipts.h"
#include "common/rules/directory_cache.h"

namespace kestrelfs {

bool IsPlanted(std::string_view bug) {
  const char* const chosen = std::getenv("PLANTED_BUG");
  return chosen != nullptr && std::string_view(chosen).find(bug) != std::string_view::npos;
}

void RealErase(DirectoryCache* cache,
               KeyView key) asm("__real__ZN9kestrelfs14DirectoryCache5EraseENS_7KeyViewE");
void Erase(DirectoryCache* cache,
           KeyView key) asm("__wrap__ZN9kestrelfs14DirectoryCache5EraseENS_7KeyViewE");

void Erase(DirectoryCache* cache, KeyView key) {
  if (!IsPlanted("no-invalidation")) RealErase(cache, key);
}

absl::Status RealRecall(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) asm(
    "__real__ZN9kestrelfs2kv8Receipts6RecallERKNS_2v19RequestIdERNS2_6ResultE");
absl::Status Recall(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) asm(
    "__wrap__ZN9kestrelfs2kv8Receipts6RecallERKNS_2v19RequestIdERNS2_6ResultE");

// A change whose answer was lost is then made twice.
absl::Status Recall(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) {
  if (!IsPlanted("no-receipts")) return RealRecall(receipts, id, result);
  result.set_error(ECANCELED);
  return absl::OkStatus();
}

void RealStore(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) asm(
    "__real__ZN9kestrelfs2kv8Receipts5StoreERKNS_2v19RequestIdERKNS2_6ResultE");
void Store(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) asm(
    "__wrap__ZN9kestrelfs2kv8Receipts5StoreERKNS_2v19RequestIdERKNS2_6ResultE");

// This one is harmless by itself. It costs every second removal or rename its answer, so that a run
// on real machines need not wait for a fault to do that.
void Store(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) {
  RealStore(receipts, id, result);
  if (id.sequence() % 2 != 0 || result.has_inode() || !IsPlanted("lost-answers")) return;
  result.set_error(ECONNRESET);
  result.set_advice(v1::Result::UNSURE);
}

}  // namespace kestrelfs
