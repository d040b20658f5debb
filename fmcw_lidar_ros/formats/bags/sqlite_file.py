"""A bag's .db3 file. `rosbags` refuses one that is cut short, so it is queried here."""

import contextlib
import sqlite3
import struct
from collections.abc import Collection, Iterator
from pathlib import Path

from fmcw_lidar_ros.formats.bags.messages import BagMessage, Damaged

SQLITE_MAGIC = b"SQLite f"
_HEADER = struct.Struct(">16xH10xI")  # The size of a page, and their count.


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self._path, self.progress = path, 0.0

    def topics(self) -> dict[str, str]:
        with contextlib.suppress(Damaged), self._connect() as database:
            return {str(n): str(t) for n, t in database.execute("SELECT name, type FROM topics")}
        return {}

    def messages(self, topics: Collection[str]) -> Iterator[BagMessage]:
        size, done = self._path.stat().st_size, 0
        with self._connect() as database:
            names = dict(database.execute("SELECT id, name FROM topics"))
            wanted = [number for number, name in names.items() if name in topics]
            query = (
                "SELECT id, topic_id, timestamp, data FROM messages WHERE id > ? "
                f"AND topic_id IN ({','.join('?' * len(wanted))}) ORDER BY id LIMIT 1"
            )
            # A row at a time: a cursor reads ahead, and would lose the last one before a cut.
            last = -1
            while row := database.execute(query, (last, *wanted)).fetchone():
                # A damaged index may lead back, and so round and round.
                if tuple(map(type, row)) != (int, int, int, bytes) or row[0] <= last:
                    raise Damaged
                last = row[0]
                done += len(row[3])
                self.progress = min(1.0, done / size)
                yield BagMessage(names[row[1]], row[2], row[3])
        with self._path.open("rb") as file:
            page_size, pages = _HEADER.unpack(file.read(_HEADER.size))
        if size < page_size * pages:
            raise Damaged

    @contextlib.contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        # A recorder that was killed leaves its newest messages in a write-ahead log.
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        try:
            uri = f"{self._path.resolve().as_uri()}?{mode}"
            with contextlib.closing(sqlite3.connect(uri, uri=True, check_same_thread=False)) as db:
                db.execute("PRAGMA writable_schema=ON")  # Lets SQLite open a file that is cut.
                yield db
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise Damaged from error
