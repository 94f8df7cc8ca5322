"""merge_rustdoc.py SDK.json CRATE.json...: prints one rustdoc document, as if the SDK defined the other crates' items.

cargo-semver-checks does not follow a re-export into another crate. It would check nothing of a type such as `Error`,
and would call a type removed when it only moves. In the merged document an item is public if the SDK's root reaches it.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Document = dict[str, Any]

# Each document numbers its items and external crates from 0. In the merged one, each gets a range of this size.
RANGE = 10_000_000
# The keys under which an item names other items.
ID_KEYS = {"id", "items", "impls", "fields", "variants", "implementations", "tuple"}
LOCAL_CRATE = 0


def with_new_ids(value: Any, new_id: Callable[[int], int], holds_ids: bool = False) -> Any:
    if isinstance(value, dict):
        return {key: with_new_ids(child, new_id, key in ID_KEYS) for key, child in value.items()}
    if isinstance(value, list):
        return [with_new_ids(child, new_id, holds_ids) for child in value]
    return new_id(value) if holds_ids and isinstance(value, int) else value


def identity(summary: Document) -> tuple[str, ...]:
    """What names an item in every document: its kind, and the path of its definition."""
    return (summary["kind"], *summary["path"])


def add_document(merged: Document, document: Document, base: int, definitions: dict[tuple[str, ...], int]) -> None:
    def new_id(old: int) -> int:
        summary = document["paths"].get(str(old))
        if summary is None or summary["crate_id"] == LOCAL_CRATE:
            return base + old
        return definitions.get(identity(summary), base + old)

    def new_crate(old: int) -> int:
        return LOCAL_CRATE if old == LOCAL_CRATE else base + old

    for table in ("index", "paths"):
        for old, entry in document[table].items():
            item_id = new_id(int(old))
            if item_id != base + int(old):
                continue  # Another of the documents defines this item.
            entry = with_new_ids(entry, new_id) | {"crate_id": new_crate(entry["crate_id"])}
            if table == "index":
                entry["links"] = {}
            merged[table][str(item_id)] = entry
    for old, crate in document["external_crates"].items():
        merged["external_crates"][str(new_crate(int(old)))] = crate


def merge(documents: list[Document]) -> Document:
    definitions = {
        identity(summary): position * RANGE + int(item_id)
        for position, document in enumerate(documents)
        for item_id, summary in document["paths"].items()
        if summary["crate_id"] == LOCAL_CRATE
    }
    merged = documents[0] | {"index": {}, "paths": {}, "external_crates": {}}
    for position, document in enumerate(documents):
        add_document(merged, document, position * RANGE, definitions)
    return merged


if __name__ == "__main__":
    json.dump(merge([json.loads(Path(path).read_text()) for path in sys.argv[1:]]), sys.stdout)
