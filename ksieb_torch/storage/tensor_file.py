"""Tensors in a safetensors file, with a format version and a checksum."""

import json
import zlib
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from ksieb_torch.storage.atomic import FilePath, replacing
from ksieb_torch.storage.versions import checked_version


def write_tensors(tensors: dict[str, Tensor], path: FilePath, kind: str, version: int) -> None:
    """``kind`` says what they are, such as ``"policy"``."""
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    header = {"format": f"ksieb_torch.{kind}", "format_version": str(version)}
    with replacing(path) as partial:
        partial.write_bytes(save(tensors, header | {"crc32": _checksum(tensors)}))


def read_tensors(path: FilePath, kind: str, newest: int) -> dict[str, Tensor]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no {kind} file at {path}")
    # In one read: safe_open opens the path twice, and a save may replace the file in between.
    content = Path(path).read_bytes()
    try:
        with torch.device("cpu"):
            tensors = load(content)
    except (KeyError, SafetensorError) as error:
        raise ValueError(f"{path} is truncated, or is not a ksieb_torch {kind} ({error})") from None
    length = int.from_bytes(content[:8], "little")
    header = json.loads(content[8 : 8 + length]).get("__metadata__") or {}
    if (found := header.get("format", "")) != f"ksieb_torch.{kind}":
        other = found.removeprefix("ksieb_torch.")
        hint = f": it holds a saved {other}" if other != found else ""
        raise ValueError(f"{path} is a safetensors file, but not a ksieb_torch {kind}{hint}")
    checked_version(header.get("format_version"), newest, str(path))
    if header.get("crc32") != _checksum(tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    return tensors


def _checksum(tensors: dict[str, Tensor]) -> str:
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().data, checksum)
    return f"{checksum:08x}"
