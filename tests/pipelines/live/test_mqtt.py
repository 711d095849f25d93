"""Publishing to a real Mosquitto. The tests of `live` and `stream` publish there too."""

import pytest

from sunfield.connectors.mqtt import publisher
from sunfield.connectors.mqtt.broker import MqttBroker
from sunfield.schemas.errors import UsageError
from sunfield.simulation.site import START

from mosquitto import iso
from rig import PASSWORD, wait_until
from test_serving import result


def test_a_long_outage_drops_the_oldest_results_and_says_so(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(publisher, "MOST_WAITING", 3)
    mosquitto.stop()
    outlet = MqttBroker.of(f"mqtt://127.0.0.1:{mosquitto.port}/plant/a").publisher("#/+")
    for k in range(5):
        outlet.put(result(START + 15 * k))
    wait_until(lambda: outlet.trouble)
    mosquitto.start()
    kept = [iso(START + 15 * k) for k in (2, 3, 4)]
    wait_until(lambda: mosquitto.times("plant/a/%23%2F%2B/result") == kept)
    outlet.finish()
    assert "2 result(s) were not sent" in caplog.text


def test_tls_and_a_password(mosquitto, monkeypatch):
    url, authority = f"mqtts://plant@127.0.0.1:{mosquitto.secure}", mosquitto.folder / "ca.pem"
    monkeypatch.setenv("SUNFIELD_MQTT_PASSWORD", "wrong")
    outlet = MqttBroker.of(url).publisher("demo")
    outlet.put(result(START))
    wait_until(lambda: "certificate" in outlet.trouble)
    monkeypatch.setenv("SUNFIELD_MQTT_CA", str(authority))
    wait_until(lambda: "Not authorized" in outlet.trouble)
    monkeypatch.setenv("SUNFIELD_MQTT_PASSWORD", PASSWORD)
    wait_until(mosquitto.times)
    outlet.finish()


@pytest.mark.parametrize(
    "url", ["http://a", "mqtt://", "a:0", "a:99999", "a b", "me:secret@a", "a/b/#", "a/+", "a/$SYS"]
)
def test_a_bad_mqtt_url_is_refused(url):
    with pytest.raises(UsageError, match="--mqtt") as refusal:
        MqttBroker.of(url)
    assert "secret" not in str(refusal.value)
