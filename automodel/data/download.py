"""Finding a published file on disk or on a mirror, and trusting it only by its checksum."""

import gzip
import hashlib
import http.client
import io
import logging
import time
import urllib.request
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from automodel.errors import InputError
from automodel.files import atomic_write

log = logging.getLogger(__name__)

# A mirror that trickles is given up after this many time-outs' worth of seconds.
PATIENCE = 30


@dataclass(frozen=True)
class Resource:
    """A file that is published as `name.gz`. The size and checksum are those of the unpacked content."""

    name: str
    size: int
    md5: str

    def unpack(self, content: bytes) -> bytes:
        """The verified content of the file, whether packed or not."""
        if content.startswith(b"\x1f\x8b"):
            try:
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(self.size + 1)
            except (OSError, EOFError, zlib.error) as error:
                raise ValueError("damaged: the archive is cut short or corrupt") from error
        if len(content) != self.size:
            raise ValueError(f"damaged: {len(content):,} bytes, where {self.size:,} are expected")
        if hashlib.md5(content, usedforsecurity=False).hexdigest() != self.md5:
            raise ValueError("damaged: wrong checksum")
        return content


def fetch(resource: Resource, folders: Sequence[Path], mirrors: Sequence[str], timeout: float) -> bytes:
    """The resource from any of `folders`, or else downloaded into the first. A bad copy is replaced only by a good."""
    problems = []
    for path in (folder / f"{resource.name}{suffix}" for folder in folders for suffix in ("", ".gz")):
        try:
            return resource.unpack(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            continue
        except (OSError, ValueError) as error:
            problems.append(f"{path}: {error}")
    if mirrors:
        for problem in problems:
            log.warning("%s. Downloading it again.", problem)

    for mirror in mirrors:
        url = f"{mirror.rstrip('/')}/{resource.name}.gz"
        log.info("Downloading %s", url)
        try:
            content = resource.unpack(_download(url, resource.size, timeout))
        except (OSError, ValueError, http.client.HTTPException) as error:
            problems.append(f"{url}: {error}")
            continue
        try:
            with atomic_write(folders[0] / resource.name) as file:
                file.write(content)
        except OSError as error:
            log.warning("Cannot keep the download in %s (%s). Set data.root to a writable folder.", folders[0], error)
        return content

    raise InputError(
        f"Found no good copy of {resource.name}, and could not download one.\n"
        + "".join(f"  {problem}\n" for problem in problems)
        + f"Put {resource.name}.gz and the data set's other three files in {folders[0]}, "
        "or point data.root or $AUTOMODEL_DATA at the folder that has them."
    )


def _download(url: str, limit: int, timeout: float) -> bytes:
    deadline = time.monotonic() + PATIENCE * timeout
    content = bytearray()
    with urllib.request.urlopen(url, timeout=timeout) as response:
        while chunk := response.read1(1 << 20):
            content += chunk
            if len(content) > limit + 1024:
                raise ValueError("the answer is larger than the file")
            if time.monotonic() > deadline:
                raise TimeoutError("the download is too slow")
    return bytes(content)
