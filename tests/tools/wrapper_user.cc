// Uses all of kestrelfs/c_wrapper.h on an empty volume, and prints what it sees.
#include <kestrelfs/c_wrapper.h>

#include <iostream>

namespace {

template <typename Call>
int ErrnoOf(Call call) {
  try {
    call();
    return 0;
  } catch (const kestrelfs::c::Error& error) {
    return error.number();
  }
}

}  // namespace

int main() {
  const kestrelfs::c::Client client;
  client.MakeDirs("/a/b");
  client.Mkdir("/empty");
  client.WriteMany({{"/a/x", "123"}, {"/a/y", std::string(9000, 'y')}});
  client.WriteFile("/a/z", "");

  std::vector<int> errors;
  const kestrelfs::c::Buffers contents = client.ReadMany({"/a/x", "/gone", "/a/y"}, &errors);
  std::cout << contents[0] << ' ' << errors[1] << ' ' << contents[2].size() << '\n';
  std::cout << client.StatMany({"/a/x", "/a/y"})[1].size << ' ' << client.Stat("/a/x").size << ' '
            << client.Lstat("/a/z").size << '\n';

  kestrelfs::c::File file = client.Open("/a/x", O_RDWR);
  std::string text(4, '\0');
  file.Seek(0, SEEK_END);
  file.Write("45");
  file.Pwrite("0", 0);
  file.Sync();
  std::cout << file.Pread(text.data(), 4, 1) << ' ' << text << ' ' << file.Read(text.data(), 4)
            << '\n';
  file.Close();

  client.Rename("/a/x", "/a/w");
  client.Unlink("/a/y");
  client.Rmdir("/empty");
  for (const kestrelfs::c::Entry& entry : client.List("/a")) std::cout << entry.name << ' ';
  std::cout << client.ReadFile("/a/w") << '\n';

  std::cout << ErrnoOf([&] {
    client.UnlinkMany({"/a/z", "/gone"});
  }) << ' ' << ErrnoOf([&] { client.Unlink(std::string("/a/w\0x", 6)); })
            << ' ' << ErrnoOf([&] { file.Sync(); }) << '\n';
}
