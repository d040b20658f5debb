"""A bag's .db3 file, in the order of its times.

`rosbags` refuses one that is cut short, and misses what a killed recorder left in its log.
"""

import contextlib
import sqlite3
import struct
from collections.abc import Collection, Iterator
from pathlib import Path

from fmcw_lidar_ros.formats.bags.messages import BagMessage, Damaged

SQLITE_MAGIC = b"SQLite f"
_HEADER = struct.Struct(">16xH10xI")  # The size of a page, and their count.
# A row at a time: a cursor reads ahead, and would lose the last one before a cut.
_NEXT_ROW = "SELECT timestamp, id, topic_id FROM messages WHERE id > ? ORDER BY id LIMIT 1"


class SqliteFile:
    """One .db3 file. `topics` gives the type of each, and `progress` the share that is read."""

    def __init__(self, path: Path) -> None:
        self.progress = 0.0
        self.topics: dict[str, str] = {}
        with contextlib.suppress(Damaged), _connect(path) as database:
            rows = database.execute("SELECT name, type FROM topics")
            self.topics = {str(name): str(kind) for name, kind in rows}

    def messages(self, path: Path, topics: Collection[str]) -> Iterator[BagMessage]:
        """The messages of `topics`, in order of time. `path` is where the file is now.

        A cut may have taken the index, so that is not used. `Damaged` is raised after all whole
        messages.
        """
        rows, last, is_whole = [], -1, False
        with _connect(path) as database:
            names = dict(database.execute("SELECT id, name FROM topics"))
            with contextlib.suppress(sqlite3.Error):
                while row := database.execute(_NEXT_ROW, (last,)).fetchone():
                    # A damaged tree may lead back, and so round and round.
                    if set(map(type, row)) != {int} or row[1] <= last:
                        break
                    last = row[1]
                    if names.get(row[2]) in topics:
                        rows.append(row)
                is_whole = row is None
            for done, (time_ns, number, topic) in enumerate(sorted(rows), 1):
                self.progress, data = done / len(rows), None
                with contextlib.suppress(sqlite3.Error, TypeError):
                    query = "SELECT data FROM messages WHERE id = ?"
                    (data,) = database.execute(query, (number,)).fetchone()
                is_whole &= isinstance(data, bytes)
                if isinstance(data, bytes):
                    yield BagMessage(names[topic], time_ns, data)
        with path.open("rb") as file:
            page_size, pages = _HEADER.unpack(file.read(_HEADER.size))
        if not is_whole or (path.stat().st_size < page_size * pages and not _has_log(path)):
            raise Damaged


def _has_log(path: Path) -> bool:
    return Path(f"{path}-wal").exists()


@contextlib.contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    uri = f"{path.resolve().as_uri()}?{'mode=ro' if _has_log(path) else 'immutable=1'}"
    try:
        with contextlib.closing(
            sqlite3.connect(uri, uri=True, check_same_thread=False)
        ) as database:
            database.execute("PRAGMA writable_schema=ON")  # Lets SQLite open a file that is cut.
            yield database
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise Damaged from error
