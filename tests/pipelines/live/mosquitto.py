"""A real MQTT broker on this machine."""

import getpass
import json
import subprocess
import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from sunfield.schemas.clock import to_datetime

from rig import PASSWORD, wait_until, write_certificate
from services import free_port, listens


def iso(tick):
    return f"{to_datetime(tick):%Y-%m-%dT%H:%M:%SZ}"


class Mosquitto:
    """A broker that keeps its subscribers' messages while it is down, and one such subscriber."""

    def __init__(self, folder):
        self.folder, self.messages, self.port, self.secure = folder, [], free_port(), free_port()
        write_certificate(folder)
        subprocess.run(
            ["mosquitto_passwd", "-c", "-b", folder / "users", "plant", PASSWORD], check=True
        )
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\npersistence true\n"
            f"max_queued_messages 0\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n"
            f"listener {self.secure} 127.0.0.1\npassword_file users\n"
            "certfile broker.pem\nkeyfile broker.pem\n"
        )
        self.start()
        self.client = Client(CallbackAPIVersion.VERSION2, "controller", clean_session=False)
        subscribed = threading.Event()
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", self.port)
        self.client.subscribe("#", 1)
        self.client.loop_start()
        assert subscribed.wait(60)

    def start(self):
        command = ["mosquitto", "-c", "mosquitto.conf"]
        self.process = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        wait_until(lambda: listens(self.secure))

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def payloads(self, topic):
        return [message.payload for message in self.messages if message.topic == topic]

    def times(self, topic="sunfield/demo/result"):
        """Each once, in the order in which they came."""
        return [*dict.fromkeys(json.loads(payload)["time"] for payload in self.payloads(topic))]
