"""Frames in a video. A frame's path goes on from its video's, with its number from 0."""

import contextlib
import errno
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
import simplejpeg

from ...physics.images import MAX_PIXELS
from ...schemas.arrays import Array, FloatArray
from ...schemas.clock import DAY, HOUR
from ...schemas.errors import BadInput, Unavailable
from ...schemas.inputs import Cause
from ...schemas.patterns import Fields
from ..storage.retrying import is_failed_read
from ..storage.store import Entry, Store
from .frame_times import frame_places, numbers_at

_CONTAINERS = "mov,matroska,webm,avi"
"""Other kinds, such as playlists, would have FFmpeg open further files."""
_LOSSLESS = ("ffv1", "png", "rawvideo", "huffyuv", "ffvhuff", "utvideo")
_QUALITY = 98
_KEPT = 8
"""Decoded frames that are kept, since threads ask for them a little out of order."""
_OPENING = threading.Lock()
_SLOWEST_FILM = 1.5
"""Seconds. No time-lapse is played with its frames so far apart."""
_REAL_TIME_WITHIN = 0.2
"""Stamps whose usual step is within this share of the camera's period are the true times."""


@dataclass(frozen=True)
class _Index:
    """A video's frames in order: their `numbers`, and their distances from the first.

    `places` count those in frames, and `seconds` in the time of playing. `stamps` are the frames'
    own, and `keys` those of the key frames.
    """

    numbers: Sequence[int]
    places: FloatArray
    seconds: FloatArray
    stamps: Sequence[int] = ()
    keys: Sequence[int] = ()


def longest_video(fields: Fields) -> float:
    """The seconds that a video may last, by the fields in its name. It may overrun a little."""
    return 1.1 * HOUR if "H" in fields and "M" not in fields else DAY + HOUR


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    import av

    try:
        yield
    except (av.FFmpegError, IndexError, OSError) as error:
        failed = is_failed_read(error) and error.args[0] != errno.EPERM  # That is FFmpeg's -1.
        if failed or isinstance(error, FileNotFoundError):
            _player.cache_clear()  # Its place in the video is lost.
            raise Unavailable(f"cannot read a video: {error}") from None
        if not isinstance(error, av.FFmpegError | IndexError):
            raise
        words = getattr(error, "strerror", "it has no pictures")
        raise BadInput(Cause.UNREADABLE, f"not a whole MP4, MKV or AVI video: {words}") from None


def _open(location: str, entry: Entry) -> tuple[Any, Any]:
    """The container and its stream of pictures."""
    import av

    if not entry.size:
        raise BadInput(Cause.EMPTY, "the file is empty")
    store = Store(location)
    path = store.locate(entry.path)
    source = store.filesystem.open_input_file(path) if store.in_bucket else f"file:{path}"
    container = av.open(source, "r", container_options={"format_whitelist": _CONTAINERS})
    stream = container.streams.video[0]
    if stream.codec_context is None:
        raise BadInput(Cause.UNREADABLE, "the video's codec is not known")
    if stream.width * stream.height > MAX_PIXELS:
        raise BadInput(Cause.WRONG_SIZE, f"the video's frames have over {MAX_PIXELS:,} pixels")
    stream.codec_context.thread_count = 1
    stream.codec_context.options = {"err_detect": "crccheck+explode"}  # Or damage is painted over.
    return container, stream


def frame_numbers(store: Store, video: Entry) -> Sequence[int]:
    """The numbers of a video's frames. A dropped frame leaves its number out. Raises BadInput."""
    return store.patiently(lambda: _listed(store.location, video)).numbers


def frame_seconds(store: Store, video: Entry, period: float, bracket: int) -> dict[int, float]:
    """By each frame's number, the seconds from the taking of the first to its own.

    The camera takes `bracket` frames every `period` seconds. Raises BadInput.
    """
    index = store.patiently(lambda: _listed(store.location, video))
    step = float(np.median(np.diff(index.seconds))) if len(index.seconds) > 1 else 0.0
    seconds: FloatArray
    if bracket > 1:
        seconds = np.round(index.places) // bracket * period
    elif step > _SLOWEST_FILM and abs(step / period - 1) <= _REAL_TIME_WITHIN:
        seconds = index.seconds
    else:
        seconds = index.places * period
    return dict(zip(index.numbers, seconds.tolist(), strict=True))


def _told_by_header(stream: Any) -> _Index | None:
    """The frames of a video whose header tells that none is dropped, and that is no real time."""
    count, rate = stream.frames, stream.base_rate
    even = count and rate and (stream.duration or 0) * stream.time_base * rate == count
    if not even or 1 / rate > _SLOWEST_FILM:
        return None
    return _Index(range(count), np.arange(count, dtype=float), np.arange(count) / float(rate))


@lru_cache(64)
def _listed(location: str, entry: Entry) -> _Index:
    with _reading():
        container, stream = _open(location, entry)
        with container:
            told = _told_by_header(stream)  # That spares reading the rest.
        return told or _index(location, entry)


@lru_cache(16)
def _index(location: str, entry: Entry) -> _Index:
    import av

    container, stream = _open(location, entry)
    found, keys, unit = set(), [], float(stream.time_base)
    # An MP4 states no rate: its average counts the gaps, and its base rate is a guess.
    rate = None if container.format.name.startswith("mov") else stream.average_rate
    told = _told_by_header(stream)
    with container, contextlib.suppress(av.InvalidDataError):
        for packet in container.demux(stream):
            stamp = packet.dts if container.format.name == "avi" else packet.pts
            if packet.size and stamp is not None:
                found |= set() if packet.is_discard else {stamp}
                keys += [stamp] * packet.is_keyframe
    if not found:
        raise BadInput(Cause.EMPTY, "the video has no frame")
    stamps = np.array(sorted(found))
    whole = told and len(told.numbers) == len(stamps)
    places = told.places if told and whole else frame_places(stamps, unit, rate and float(rate))
    seconds = (stamps - stamps[0]) * unit
    return _Index(numbers_at(places), places, seconds, stamps.tolist(), sorted(keys))


def _as_shown(frame: Any) -> Array:
    """A frame as RGB, turned and flipped by its display matrix as players do. Raises BadInput."""
    image = frame.to_ndarray(format="rgb24")
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return image
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if (a or d) and (b or c):
        reason = f"the video's rotation is {frame.rotation}°, and no multiple of 90°. Remove it."
        raise BadInput(Cause.UNREADABLE, reason)
    if b or c:  # The stored (x, y) is shown at (a x + c y, b x + d y).
        image, a, d = image.transpose(1, 0, 2), c, b
    return image[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


class _Player:
    """Decodes forwards, and goes to a key frame only where that is the shorter way."""

    def __init__(self, location: str, entry: Entry) -> None:
        self._source, self._lock = (location, entry), threading.Lock()
        index = _index(location, entry)
        self._numbers, self._keys = dict(zip(index.stamps, index.numbers, strict=True)), index.keys
        self._stamps = {number: stamp for stamp, number in self._numbers.items()}
        self._frames: Iterator[tuple[int, Any]] = iter(())
        self._recent: deque[tuple[int, Any]] = deque(maxlen=_KEPT)
        self._seeks = self.lossless = False

    def pixels(self, number: int) -> Any:
        """A frame as RGB, the way up that players show it. Raises BadInput."""
        with self._lock:
            if (stamp := self._stamps.get(number)) is not None:
                key = max((key for key in self._keys if key <= stamp), default=None)
                if not self._leads_to(stamp, key):
                    self._frames = self._decode(key)
                    self._recent.clear()
                while not self._recent or self._recent[-1][0] < stamp:
                    if (decoded := next(self._frames, None)) is None:
                        break
                    self._recent.append(decoded)
            if (frame := next((own for at, own in self._recent if at == stamp), None)) is None:
                raise BadInput(Cause.TRUNCATED, "the video is damaged or cut off at this frame")
            return _as_shown(frame)

    def _leads_to(self, stamp: int, key: int | None) -> bool:
        """Whether decoding on reaches a frame about as soon as starting at its `key` frame."""
        if not self._recent or stamp < self._recent[0][0]:
            return False
        ahead = self._numbers.get(key or 0, 0) - self._numbers[self._recent[-1][0]]
        return not self._seeks or ahead <= _KEPT

    def _decode(self, key: int | None) -> Iterator[tuple[int, Any]]:
        """Stamps and frames from a key frame on. After damage there are none up to the next."""
        import av

        container, stream = _open(*self._source)
        self.lossless = stream.codec_context.name in _LOSSLESS
        # An AVI has no stamps for the order of showing, so reordered frames are counted.
        counted = container.format.name == "avi" and stream.codec_context.has_b_frames
        self._seeks, stamps, sound = not counted, iter(self._numbers), True
        with container, contextlib.suppress(av.InvalidDataError):
            if self._seeks and key is not None and key != self._keys[0]:
                container.seek(key, stream=stream)
            for packet in container.demux(stream):
                if container.format.name == "avi" and not counted:
                    packet.pts = packet.dts
                try:
                    frames = packet.decode()
                    sound &= not packet.is_corrupt
                except av.FFmpegError:
                    frames, sound = [], False
                if counted and not sound:
                    return
                for frame in frames:
                    sound = (sound or frame.key_frame) and not (
                        frame.is_corrupt or packet.is_corrupt
                    )
                    if (stamp := next(stamps, None) if counted else frame.pts) in self._numbers:
                        yield stamp, frame if sound else None


_player = lru_cache(12)(_Player)


def read_frame(store: Store, path: str) -> bytes:
    """A video's frame as an image file: a PNG if the video is lossless, and else a fine JPEG.

    Raises BadInput or OSError.
    """
    video, _, number = path.rpartition("/")
    if not (entry := store.entry(video)):
        raise FileNotFoundError(video)

    def decoded() -> tuple[Any, bool]:
        with _reading():
            with _OPENING:
                player = _player(store.location, entry)
            return np.ascontiguousarray(player.pixels(int(number))), player.lossless

    image, lossless = store.patiently(decoded)
    if lossless:
        return cv2.imencode(".png", image[..., ::-1])[1].tobytes()
    return simplejpeg.encode_jpeg(image, _QUALITY, colorsubsampling="444")
