#include "common/kv/receipts.h"

#include "common/base/limits.h"
#include "common/base/testing.h"
#include "common/kv/database.h"

namespace kestrelfs::kv {

namespace {

class ReceiptsTest : public ::testing::Test {
 protected:
  static constexpr Table kTable{1};

  // Runs a request in a transaction of its own. Returns -1 if it ran, or else the replayed errno.
  int Send(uint64_t sequence, uint64_t done_below) {
    v1::RequestId id;
    id.set_client(9);
    id.set_sequence(sequence);
    id.set_done_below(done_below);
    int outcome = -1;
    With([&](Receipts& receipts) {
      v1::Result result;
      if (testing::Must(receipts.Replay(id, result))) outcome = result.error();
      if (outcome < 0) receipts.Store(id, result);
    });
    return outcome;
  }

  void With(absl::FunctionRef<void(Receipts&)> body) {
    testing::Must(database_->Write([&](Transaction& txn) {
      Receipts receipts(txn, kTable);
      body(receipts);
      receipts.Trim(WallNanos());
      records_ = txn.Count(kTable);
      return absl::OkStatus();
    }));
  }

  testing::TemporaryFolder folder_;
  std::unique_ptr<Database> database_ =
      testing::Must(Database::Open({{folder_ / "db", 1, true}, "test", 0, {"receipts"}}));
  uint64_t records_ = 0;
};

TEST_F(ReceiptsTest, ARequestNeverRunsTwiceEvenAfterItsReceiptIsGone) {
  EXPECT_EQ(Send(1, 1), -1);
  EXPECT_EQ(Send(3, 1), -1);
  EXPECT_EQ(Send(1, 1), 0);
  EXPECT_EQ(Send(4, 4), -1);
  EXPECT_EQ(records_, 2U);  // The client, and receipt 4.
  EXPECT_EQ(Send(1, 1), ESTALE);
  EXPECT_EQ(Send(2, 1), ESTALE);
}

TEST_F(ReceiptsTest, ASilentClientIsForgotten) {
  Send(1, 1);
  for (const int lifetimes : {0, 2}) {
    uint64_t cursor = 0;
    With([&](Receipts& receipts) {
      testing::Must(
          receipts.Expire(WallNanos() + lifetimes * Duration(kReceiptLifetime).count(), cursor));
    });
    EXPECT_EQ(records_, lifetimes == 0 ? 2U : 0U);
  }
}

}  // namespace

}  // namespace kestrelfs::kv
