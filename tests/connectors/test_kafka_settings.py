"""Properties files as Java's and librdkafka's clients take them, and topic names."""

import pytest

from sunfield.connectors.kafka.broker import Broker
from sunfield.connectors.kafka.oauth import token_provider
from sunfield.connectors.kafka.settings import read_settings
from sunfield.schemas.errors import UsageError

JAVA = r"""
# A comment
security.protocol : sasl_plaintext
sasl.mechanism SCRAM-SHA-512
sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \
    username="site" password='a=b #c\u00e9';
"""
LIBRDKAFKA = """security.protocol=SASL_PLAINTEXT
sasl.mechanisms=SCRAM-SHA-512
sasl.username=site
sasl.password=a=b #cé
"""


@pytest.mark.parametrize("text", [JAVA, LIBRDKAFKA])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_both_dialects(tmp_path, monkeypatch, text, encoding, newline):
    (path := tmp_path / "client.properties").write_text(text, encoding, newline=newline)
    assert read_settings(str(path)) == {
        "security_protocol": "SASL_PLAINTEXT",
        "sasl_mechanism": "SCRAM-SHA-512",
        "sasl_plain_username": "site",
        "sasl_plain_password": "a=b #cé",
    }
    monkeypatch.setenv("SUNFIELD_KAFKA_SASL_PASSWORD", "newer")
    assert read_settings(str(path))["sasl_plain_password"] == "newer"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sasl.password=hunter2", "need security.protocol"),
        ("security.protocol=hunter2", "must be one of"),
        ("security.protocol=SASL_SSL\nsasl.password=hunter2", "sasl.username is missing"),
        ("security.protocol=SSL\nssl.ca.location=gone.pem", "gone.pem"),
        ("security.protocol=SSL\nssl.truststore.location=client.properties", "must be PEM"),
    ],
)
def test_a_mistake_is_named_without_the_secret(tmp_path, text, words):
    (path := tmp_path / "client.properties").write_text(text)
    with pytest.raises(UsageError, match=words) as caught:
        read_settings(str(path))
    assert "hunter2" not in str(caught.value).lower()


def test_any_site_has_topics():
    assert Broker("localhost:1", "Almería 2").topic("frames") == "sunfield.Almer_c3_ada_202.frames"
    with pytest.raises(UsageError, match="HOST:PORT") as caught:
        Broker("user:hunter2@localhost:1", "site")
    assert "hunter2" not in str(caught.value)


def test_javas_keys_for_oauth(tmp_path, caplog):
    (path := tmp_path / "client.properties").write_text("""security.protocol=SASL_PLAINTEXT
sasl.mechanism=OAUTHBEARER
sasl.oauthbearer.token.endpoint.url=http://127.0.0.1:1/token
sasl.oauthbearer.client.credentials.client.id=site
sasl.oauthbearer.client.credentials.client.secret=hunter2
sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \\
  extension_logicalCluster='lkc-1' extension_identityPoolId="pool-2";
""")
    provider = read_settings(str(path))["sasl_oauth_token_provider"]
    extensions = "logicalCluster=lkc-1,identityPoolId=pool-2,"
    assert provider is token_provider("http://127.0.0.1:1/token", "site", "hunter2", "", extensions)
    assert provider.extensions() == {"logicalCluster": "lkc-1", "identityPoolId": "pool-2"}
    assert caplog.text == ""


def test_what_is_ignored_is_named_once_without_its_value(tmp_path, monkeypatch, caplog):
    text = JAVA.replace("username=", 'tokenauth="hunter2" username=')
    (path := tmp_path / "client.properties").write_text(f"{text}ssl.ca.location=a\nhunter2==\n")
    monkeypatch.setenv("SUNFIELD_KAFKA_SASL_PASWORD", "hunter2")
    assert read_settings(str(path)) == read_settings(str(path))
    ignored = "a line with no key, sasl.jaas.config.tokenauth, sasl.pasword, ssl.ca.location"
    assert caplog.messages == [f"{path}: sunfield ignores {ignored}"]
