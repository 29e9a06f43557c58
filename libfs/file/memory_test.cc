#include "common/base/testing.h"
#include "libfs/file/buffer_pool.h"
#include "libfs/file/memory_budget.h"

namespace kestrelfs::libfs {

namespace {

using testing::AllocatedBytes;

TEST(BufferPool, ReusesMemoryThatIsLargeEnough) {
  const auto pool = std::make_shared<BufferPool>(64 << 20);
  EXPECT_TRUE(rc::check([&](uint32_t number, uint8_t shift) {
    const size_t size = number % (20 << 20) >> shift % 16;
    std::optional<Buffer> buffer = pool->Take(size);
    RC_ASSERT((buffer && buffer->size() == size && malloc_usable_size(buffer->data()) >= size));
  }));
}

TEST(BufferPool, KeepsNoMoreThanItsBound) {
  const auto pool = std::make_shared<BufferPool>(1 << 20);
  const size_t before = AllocatedBytes();
  std::vector<std::optional<Buffer>> buffers(100);
  for (auto& buffer : buffers) buffer = pool->Take(100'000);
  buffers.clear();
  EXPECT_NEAR(AllocatedBytes() - before, 1 << 20, 110'000);
}

TEST(MemoryBudget, IsSharedAndGivenBack) {
  MemoryBudget budget(100);
  MemoryBudget::Charge kept(budget);
  {
    MemoryBudget::Charge passing(budget);
    EXPECT_TRUE(passing.Resize(60));
    EXPECT_FALSE(kept.Resize(41));
    EXPECT_TRUE(kept.Resize(40));
  }
  EXPECT_TRUE(kept.Resize(100));
}

}  // namespace

}  // namespace kestrelfs::libfs
