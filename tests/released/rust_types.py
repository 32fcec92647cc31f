"""Spells the types of rustdoc's JSON as a user of the crate would."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass
class Types:
    crate: Any
    public: dict[str, str]

    def item(self, item_id: str) -> Any:
        return self.crate["index"][item_id]

    def name(self, kind: Any, owner: str = "") -> str:
        """`owner` stands in for `Self`."""
        match kind:
            case {"primitive": str(name)}:
                return name
            case {"generic": "Self"}:
                return owner
            case {"resolved_path": path}:
                return self.path(path, owner)
            case {"tuple": parts}:
                return f"({''.join(self.name(part, owner) + ', ' for part in parts).strip()})"
            case {"slice": inner}:
                return f"[{self.name(inner, owner)}]"
            case {"array": {"type": inner, "len": length}}:
                return f"[{self.name(inner, owner)}; {length}]"
            case {
                "borrowed_ref": {"lifetime": life, "is_mutable": mutable, "type": inner}
            }:
                lifetime = "'static " if life == "'static" else ""
                return f"&{lifetime}{'mut ' * mutable}{self.name(inner, owner)}"
            case {"impl_trait": bounds}:
                return f"impl {self.bounds(bounds, owner)}"
            case {"dyn_trait": {"traits": [only]}}:
                return f"dyn {self.path(only['trait'], owner)}"
            case {"dyn_trait": {"traits": several}}:
                paths = (self.path(one["trait"], owner) for one in several)
                return f"(dyn {' + '.join(paths)})"
            case {"generic": str(name)}:
                return name
        raise NotImplementedError(kind)

    def bounds(self, bounds: Any, owner: str) -> str:
        return " + ".join(
            bound.get("outlives") or self.path(bound["trait_bound"]["trait"], owner)
            for bound in bounds
        )

    def binding(self, constraint: Any, owner: str) -> str:
        """Such as `Item = u8`, or `Item: Copy`."""
        match constraint["binding"]:
            case {"equality": {"type": kind}}:
                return f"{constraint['name']} = {self.name(kind, owner)}"
            case {"constraint": bounds}:
                return f"{constraint['name']}: {self.bounds(bounds, owner)}"
        raise NotImplementedError(constraint)

    def parameters(self, generics: Any, owner: str) -> str:
        """The named type parameters with their bounds, each followed by a comma."""
        return "".join(
            f"{one['name']}: {self.bounds(one['kind']['type']['bounds'], owner)}, "
            for one in generics["params"]
            if "type" in one["kind"] and not one["kind"]["type"]["is_synthetic"]
        )

    def path(self, path: Any, owner: str, more: Iterable[str] = ()) -> str:
        inner = self.crate["index"].get(path["id"], {}).get("inner", {})
        if "type_alias" in inner and path["id"] not in self.public:
            # One crate's own name for a type, which users know by another.
            return self.name(inner["type_alias"]["type"], owner)
        given = (path["args"] or {}).get("angle_bracketed", {})
        arguments = [
            "'_" if "lifetime" in argument else self.name(argument["type"], owner)
            for argument in given.get("args", [])
        ]
        arguments += [self.binding(one, owner) for one in given.get("constraints", [])]
        arguments += more
        return self.place(path["id"]) + (
            f"<{', '.join(arguments)}>" if arguments else ""
        )

    def place(self, item_id: str) -> str:
        if item_id in self.public:
            return self.public[item_id]
        # rustdoc gives where an item is defined, which is often a private module.
        crate, *modules, name = self.crate["paths"][item_id]["path"]
        if crate in {"alloc", "core", "std"}:
            return f"std::{modules[0]}::{name}"
        if crate.startswith("qdistill"):
            # No user can write this path, and `is_public` says so.
            return f"qdistill::private::{name}"
        if crate == "bitvec":
            return f"bitvec::prelude::{name}"
        return f"{crate.removesuffix('_core')}::{name}"

    def members(self, shape: Any) -> dict[str, str]:
        """The public fields of a struct or a variant, with their types."""
        match shape:
            case (
                {"tuple": fields}
                | {"plain": {"fields": fields}}
                | {"struct": {"fields": fields}}
            ):
                items = [self.item(field) for field in fields if field is not None]
                return {
                    item["name"]: self.name(item["inner"]["struct_field"])
                    for item in items
                }
        return {}

    def is_nameable(self, block: Any) -> bool:
        """False for an impl that involves a private type."""
        spelled = self.name(block["for"]) + " " + self.path(block["trait"], "")
        return self.is_public(spelled)

    def is_public(self, spelled: str) -> bool:
        named = re.findall(r"qdistill::[\w:]+", spelled)
        return set(named) <= set(self.public.values())
