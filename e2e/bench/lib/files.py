"""The workloads that fio does not have. Each prints one figure, or nothing."""

import mmap
import os
import random
import sys
import tarfile
import time
from concurrent.futures import ProcessPoolExecutor
from io import BytesIO
from pathlib import Path

FILE_BYTES = 4096
FILES_PER_DIRECTORY = 500
READERS = 4


def pack(archive: str, count: str) -> None:
    """Writes a tar file of small files with random bytes."""
    with tarfile.open(archive, "w") as tar:
        for number in range(int(count)):
            member = tarfile.TarInfo(f"samples/{number // FILES_PER_DIRECTORY}/{number}")
            member.size = FILE_BYTES
            tar.addfile(member, BytesIO(os.urandom(FILE_BYTES)))


def read_all(paths: list[Path]) -> int:
    return sum(len(path.read_bytes()) for path in paths)


def read(directory: str, count: str) -> None:
    """Lists the files and reads them in random order, as a data loader does. Prints files a second."""
    began = time.monotonic()
    paths = [Path(parent, name) for parent, _, names in os.walk(directory) for name in names]
    random.Random(0).shuffle(paths)
    with ProcessPoolExecutor(READERS) as readers:
        read_bytes = sum(readers.map(read_all, [paths[reader::READERS] for reader in range(READERS)]))
    if read_bytes != int(count) * FILE_BYTES:
        sys.exit(f"{directory} has {read_bytes} bytes, which is not what was written")
    print(len(paths) / (time.monotonic() - began))


def touch(path: str, count: str) -> None:
    """Reads single bytes at random places of a mapping."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
        for place in random.Random(0).sample(range(len(mapping)), int(count)):
            mapping.seek(place)
            mapping.read_byte()


if __name__ == "__main__":
    {"pack": pack, "read": read, "touch": touch}[sys.argv[1]](*sys.argv[2:])
