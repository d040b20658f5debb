"""What the files of a ROS 2 bag are called. This loads none of the bag libraries."""

from pathlib import Path

from fmcw_lidar_ros.inputs.text import naming

INDEX = "metadata.yaml"
ONE_FILE_ENDINGS = (".mcap", ".db3")
LOG_ENDINGS = ("-wal", "-shm")  # What a killed recorder leaves beside its .db3.
_STORAGE_ENDINGS = (*ONE_FILE_ENDINGS, ".mcap.zstd", ".db3.zstd")


def is_storage(file: Path) -> bool:
    """Whether `file` is named as a bag's file of messages, and is not hidden."""
    return file.name.lower().endswith(_STORAGE_ENDINGS) and file.name[0] != "."


def is_bag(path: Path) -> bool:
    """Whether `path` is a bag's folder, its index, or one of its files of messages."""
    if path.is_dir():
        with naming(path):
            return any(map(is_storage, path.iterdir()))
    return path.name.lower().endswith((*_STORAGE_ENDINGS, INDEX))
