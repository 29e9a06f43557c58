KESTRELFS_0 {
  global:
    extern "C++" {
      kestrelfs::Admin::*;
      kestrelfs::AsyncCall::*;
      kestrelfs::AsyncClient::*;
      kestrelfs::Buffer::*;
      kestrelfs::Client::*;
      kestrelfs::CauseOf*;
      kestrelfs::DescribeToken*;
      kestrelfs::ErrnoOf*;
      kestrelfs::Export*;
      kestrelfs::Import*;
      kestrelfs::ListBackups*;
      kestrelfs::ListRecoverableVolumes*;
      kestrelfs::ParseCacheSize*;
      kestrelfs::PathOf*;
      kestrelfs::libfs::LibFS_was_built_with*;
      kestrelfs::VerifyBackup*;
    };
  local: *;
};
