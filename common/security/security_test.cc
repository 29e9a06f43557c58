#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <rapidcheck.h>

#include "common/base/testing.h"
#include "common/security/authority.h"
#include "common/security/key_files.h"
#include "common/security/token.h"

namespace kestrelfs::security {

namespace {

TEST(Token, NoChangeOfOneCharacterIsAccepted) {
  const v1::ClusterKey key = NewKey(5);
  v1::Claims claims;
  claims.set_uid(1000);
  const std::string token = SignToken(key, claims);
  EXPECT_EQ(testing::Must(VerifyToken(key, token)).uid(), 1000U);
  EXPECT_FALSE(VerifyToken(NewKey(5), token).ok());
  for (size_t at = 0; at < token.size(); ++at) {
    EXPECT_FALSE(VerifyToken(key, token.substr(0, at)).ok());
    for (int other = 0; other < 256; ++other) {
      std::string changed = token;
      changed[at] = static_cast<char>(other);
      EXPECT_EQ(VerifyToken(key, changed).ok(), changed == token);
    }
  }
}

TEST(Token, IsHiddenInAnyText) {
  const v1::ClusterKey key = NewKey(5);
  EXPECT_EQ(WithoutSecrets(Cat("'", SignToken(key, {}), "' and /", KeyText(key), " in kfs1.txt")),
            "'<secret>' and /<secret> in kfs1.txt");
}

TEST(ChannelCredentials, NeverCarriesTheKey) {
  const v1::ClusterKey key = NewKey(5);
  const ChannelCredentialsPtr credentials = testing::Must(ChannelCredentials::From(KeyText(key)));
  EXPECT_TRUE(testing::Must(VerifyToken(key, credentials->token)).admin());
  EXPECT_FALSE(LooksLikeKey(credentials->token));
}

TEST(Authority, FailsClosedAndKeepsTheNewestRevocations) {
  Authority authority;
  const v1::ClusterKey key = NewKey(5);
  v1::Claims claims;
  claims.set_id(9);
  EXPECT_EQ(ErrorNumber(authority.Admit(SignToken(key, claims)).status()), kCannotJudge);
  testing::Must(authority.Install(key));
  EXPECT_EQ(ErrorNumber(authority.Check(claims)), kCannotJudge);
  authority.Adopt({});
  EXPECT_TRUE(authority.Check(claims).ok());
  v1::Revocations revocations;
  revocations.set_version(1);
  revocations.add_tokens()->set_id(9);
  authority.Adopt(revocations);
  authority.Adopt({});
  EXPECT_EQ(ErrorNumber(authority.Admit(SignToken(key, claims)).status()), EACCES);
}

TEST(Tls, CarriesAnyBytesInAnyPieces) {
  const testing::TemporaryFolder folder;
  testing::Must(MakeCertificates(folder / "tls", {}, 1));
  const TlsFiles files = testing::Must(TlsFiles::Load(folder / "tls"));
  TlsSession server(*testing::Must(TlsContext::ForServer(files)), "");
  TlsSession client(*testing::Must(TlsContext::ForClient(files.CaAsDer())), "localhost");
  for (TlsSession* turn : {&client, &server, &client, &server}) {
    const std::string flight = std::exchange((turn == &client ? server : client).output(), {});
    turn->Feed(flight);
    testing::Must(turn->Handshake());
  }
  EXPECT_TRUE(rc::check([&](uint16_t size, uint8_t step) {
    const std::string sent = testing::RandomBytes(size, step);
    testing::Must(client.Encrypt(sent));
    const std::string wire = std::exchange(client.output(), {});
    std::string received;
    std::string piece(1000, '\0');
    for (size_t at = 0; at < wire.size(); at += step + 1) {
      server.Feed(std::string_view(wire).substr(at, step + 1));
      while (const size_t count = testing::Must(server.Decrypt(piece)))
        received.append(piece, 0, count);
    }
    RC_ASSERT(received == sent);
  }));
}

}  // namespace

}  // namespace kestrelfs::security
