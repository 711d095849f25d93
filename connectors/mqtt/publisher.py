"""Publishes results over MQTT in the background, so that no tick waits for the broker."""

import contextlib
import logging
import os
import threading
import uuid
from collections import deque
from collections.abc import Iterator

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from ...schemas.errors import UsageError
from ..live.results import Result, to_json
from .broker import PASSWORD, MqttBroker

MOST_WAITING = 240
"""Results that are kept while the broker is away: an hour of ticks at the default period."""
_KEEP_ALIVE = 15
"""Seconds. A connection that has died in silence is given up after about twice this."""
_RETRY = 1.0
"""Seconds between attempts to connect."""
_LAST_RESULTS = 5.0
"""Seconds for which a stream that ends waits for a broker that has stopped taking results."""
_LOOK = 0.2
"""Seconds between looks at the connection while nothing else happens."""
_log = logging.getLogger("sunfield.mqtt")


class MqttPublisher:
    """Sends each result at least once, in order. While it cannot, `trouble` says why.

    A message is put together when it is sent, so its age is true after an outage. None is retained
    but the site's status, since a retained forecast would reach a new subscriber with an old age.
    """

    def __init__(self, broker: MqttBroker, site: str) -> None:
        self._broker, self._site, self.trouble = broker, site, ""
        self._waiting: deque[Result] = deque(maxlen=MOST_WAITING)
        self._changed, self._closed, self._dropped = threading.Condition(), threading.Event(), 0
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def put(self, result: Result) -> None:
        with self._changed:
            self._dropped += len(self._waiting) == MOST_WAITING
            self._waiting.append(result)
            self._changed.notify_all()

    def finish(self) -> None:
        """Wait for the last results for as long as the broker takes them, and then sign off."""
        with self._changed:
            while self._waiting and not self.trouble and self._changed.wait(_LAST_RESULTS):
                pass
            self._dropped += len(self._waiting)
        self.close()
        self._thread.join(_RETRY)
        self._tell_of_dropped()

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify_all()

    def _work(self) -> None:
        while not self._closed.is_set():
            try:
                with self._connected() as client:
                    self._note("")
                    self._deliver(client)
            except (OSError, RuntimeError, ValueError, UsageError) as error:
                if not self._closed.is_set():
                    self._note(f"results do not reach {self._broker}: {error}")
                self._closed.wait(_RETRY)

    def _note(self, trouble: str) -> None:
        if bool(trouble) != bool(self.trouble):
            _log.warning("%s: %s", self._site, trouble or f"{self._broker} answers again")
        with self._changed:
            self.trouble = trouble
            self._changed.notify_all()

    def _tell_of_dropped(self) -> None:
        with self._changed:
            dropped, self._dropped = self._dropped, 0
        if dropped:
            text = "%s: %d result(s) were not sent to %s. The tables have them."
            _log.warning(text, self._site, dropped, self._broker)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[Client]:
        """A new client each time, which has nothing old to send again."""
        broker, status = self._broker, self._broker.topic(self._site, "status")
        name = f"sunfield{uuid.uuid4().hex[:15]}"  # Every broker must take 23 letters and digits.
        client = Client(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        if broker.user:
            client.username_pw_set(broker.user, os.environ.get(PASSWORD))
        if context := broker.tls_context():
            client.tls_set_context(context)
        client.will_set(status, "offline", 1, retain=True)
        answers, answered = list[object](), threading.Event()

        def note(answer: object) -> None:
            answers.append(answer)
            answered.set()

        client.on_connect = lambda _client, _data, _flags, reason, _more: note(reason)
        client.on_disconnect = lambda *_: note("it closed the connection")
        client.connect(broker.host, broker.port, _KEEP_ALIVE)
        client.loop_start()
        try:
            if not answered.wait(_KEEP_ALIVE) or not client.is_connected():
                raise ConnectionError(answers[0] if answers else "it does not answer")
            client.publish(status, "online", 1, retain=True)
            yield client
            client.publish(status, "offline", 1, retain=True).wait_for_publish(_RETRY)
        finally:
            client.disconnect()
            client.loop_stop()

    def _deliver(self, client: Client) -> None:
        while self._goes_on(client):
            with self._changed:
                if not self._changed.wait_for(lambda: self._waiting, _LOOK):
                    continue
                result = self._waiting[0]
            for sent in [client.publish(*message, qos=1) for message in self._messages(result)]:
                while not sent.is_published():
                    if not self._goes_on(client):
                        return
                    sent.wait_for_publish(_LOOK)
            with self._changed:
                if self._waiting[0] is result:
                    self._waiting.popleft()
                else:  # It was pushed out while it was on its way.
                    self._dropped = max(self._dropped - 1, 0)
                caught_up = not self._waiting
                self._changed.notify_all()
            if caught_up:
                self._tell_of_dropped()

    def _goes_on(self, client: Client) -> bool:
        if not client.is_connected():
            raise ConnectionError("the connection was lost")
        return not self._closed.is_set()

    def _messages(self, result: Result) -> Iterator[tuple[str, bytes]]:
        """Topics and payloads: each point's nowcast for small devices, and the whole result."""
        for table in ("points", "power") if result.horizon else ():
            rows = result.tables.get(table)
            for point in rows["point"].unique().to_pylist() if rows else ():
                own = result.only(table, point=point)
                payload = own.heading() | {"rows": own.tables[table]}
                yield self._broker.topic(self._site, table, point), to_json(payload)
        yield self._broker.topic(self._site, "result"), to_json(result.heading() | result.tables)
