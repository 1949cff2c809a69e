"""The policy file: a ``state_dict`` in safetensors, with a format version and a checksum."""

import os
import secrets
import zlib
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

FORMAT = "ksieb_torch.policy"
FORMAT_VERSION = 1

FilePath = str | os.PathLike[str]


def check_version(version: object, what: str) -> None:
    if not str(version).isdecimal() or int(str(version)) < 1:
        raise ValueError(f"{what} is damaged: its format version is {version!r}")
    if int(str(version)) > FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, and this ksieb_torch reads up to "
            f"{FORMAT_VERSION}: it was saved by a newer release, so upgrade ksieb_torch"
        )


def write_state(state: dict[str, Tensor], path: FilePath) -> None:
    """Write beside ``path`` and rename, so that a crash leaves the old file whole."""
    state = {name: tensor.cpu().contiguous() for name, tensor in state.items()}
    header = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "crc32": _checksum(state)}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(save(state, header))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_state(path: FilePath) -> dict[str, Tensor]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no policy file at {path}")
    try:
        with safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            if header.get("format") != FORMAT:
                raise ValueError(f"{path} is a safetensors file, but not a ksieb_torch policy")
            check_version(header.get("format_version"), str(path))
            names = file.keys()
            state = {name: file.get_tensor(name) for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a ksieb_torch policy ({error})") from None
    if header.get("crc32") != _checksum(state):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    return state


def _checksum(state: dict[str, Tensor]) -> str:
    checksum = 0
    for name in sorted(state):
        checksum = zlib.crc32(state[name].numpy().data, checksum)
    return f"{checksum:08x}"
