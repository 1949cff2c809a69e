"""Tensors in a safetensors file, with a format version and a checksum."""

import zlib
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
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
    try:
        with torch.device("cpu"), safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            if header.get("format") != f"ksieb_torch.{kind}":
                raise ValueError(f"{path} is a safetensors file, but not a ksieb_torch {kind}")
            checked_version(header.get("format_version"), newest, str(path))
            names = file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a ksieb_torch {kind} ({error})") from None
    if header.get("crc32") != _checksum(tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    return tensors


def _checksum(tensors: dict[str, Tensor]) -> str:
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().data, checksum)
    return f"{checksum:08x}"
