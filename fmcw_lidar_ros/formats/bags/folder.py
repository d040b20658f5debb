"""The files of a bag's folder."""

from pathlib import Path

from fmcw_lidar_ros.formats.output_path import not_a_folder, writing
from fmcw_lidar_ros.inputs.errors import InputError

_STORAGE_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
_OTHER_ENDINGS = ("-wal", "-shm", "metadata.yaml", "metadata.yaml.tmp")


def is_storage(file: Path) -> bool:
    return file.name.lower().endswith(_STORAGE_ENDINGS) and file.name[0] != "."


def old_bag(path: Path) -> Path:
    """The path, unless something is there that a bag may never replace."""
    if path.suffix.lower() in (".mcap", ".db3"):
        return not_a_folder(path)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but a bag of that name would be a folder")
    with writing(path):
        for file in path.iterdir() if path.exists() else ():
            if file.is_dir() or not (is_storage(file) or file.name.endswith(_OTHER_ENDINGS)):
                raise InputError(f"{path} exists and is no bag: it holds {file.name}")
    return path
