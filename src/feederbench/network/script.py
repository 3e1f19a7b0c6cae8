"""Turn an OpenDSS master file and all that it names into one self-contained, silent script.

OpenDSS never sees the user's folder. So a model that was made on Windows finds its files anywhere,
nothing is opened or written beside it, and a feeder can be sent whole to another machine.
"""

import codecs
import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PureWindowsPath

from feederbench.errors import FeederError

# Commands that report, draw, write files, run programs or step through time.
_SILENCED = re.compile(
    "show|plot|export.*|save|dump|visualize|doscmd|fileedit|formedit|help|comhelp|panel|about|"
    "summary|di_plot|comparecases|yearlycurves|top|alignfile|closedi|vdiff|distribute|[gu]uids|"
    "cvrtloadshapes|(add|clear)busmarkers?|addmarker|gis.*|quit|(dis)?connect|wait|abort|clone|"
    "newactor|rephase|estimate|nodediff|pstcalc|capacity|sample|updatestorage|finishtimestep|"
    "next|tear_circuit|aggregateprofiles|fncspublish"
)
# Options that would leave the snapshot mode or the scratch folder.
_DROPPED_OPTIONS = {"mode", "number", "datapath", "editor", "recorder", "parallel", "activeactor"}

_QUOTED = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}"""
_CODE = re.compile(rf"(?:{_QUOTED}|[^!/]|/(?!/))*")
_VERB = re.compile(r"([^\s=,\"'(\[{]+)[\s,]*(.*)")
_OPTION = re.compile(rf"([\w%]+)\s*=\s*({_QUOTED}|[^\s,]+)")
_ARGUMENT = re.compile(rf"(?:file\s*=\s*)?({_QUOTED}|[^\s,]+)", re.IGNORECASE)
_DATA_FILE = re.compile(
    rf"""\b((?:pqcsv|csv|sng|dbl)?file)\s*=\s*({_QUOTED}|[^\s,)\]}}"']+)""", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Script:
    """OpenDSS commands, and the data files that they name."""

    commands: tuple[str, ...]
    files: dict[str, bytes] = field(default_factory=dict)
    origins: tuple[str, ...] = ()  # "file, line n" of each command, for messages
    notices: tuple[str, ...] = ()

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the commands and the files."""
        digest = hashlib.sha256("\n".join(self.commands).encode())
        for content in self.files.values():
            digest.update(hashlib.sha256(content).digest())
        return digest.hexdigest()


def read_script(master: Path, verbs: Sequence[str], options: Sequence[str]) -> Script:
    """Flatten a model. `verbs` and `options` are OpenDSS's own, in the order that it tries them."""
    found = _locate(Path.cwd(), str(master.expanduser()))
    if found is None or not found.is_file():
        raise FeederError(f"No OpenDSS master file at '{master}'. Check feeder.path.")
    reader = _Reader(verbs, options, folder=found.parent)
    reader.include(found)
    return Script(tuple(reader.commands), reader.files, tuple(reader.origins), (*reader.notices,))


@dataclass
class _Reader:
    verbs: Sequence[str]
    options: Sequence[str]
    folder: Path
    commands: list[str] = field(default_factory=list)
    origins: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    variables: dict[str, str] = field(default_factory=dict)
    open_files: list[Path] = field(default_factory=list)
    silenced: bool = False  # the last command was dropped, so its continuation lines are too

    def include(self, path: Path) -> None:
        if path in self.open_files:
            raise FeederError(f"{path.name} redirects to itself, directly or through other files.")
        self.open_files.append(path)
        self.folder = path.parent
        for number, line in _code_lines(_decode(_read(path))):
            origin = f"{path.name}, line {number}"
            if command := self._translate(line, origin):
                self.commands.append(command)
                self.origins.append(origin)
        self.open_files.pop()

    def _translate(self, line: str, origin: str) -> str | None:
        """Return the command to run in place of a line, if any."""
        parts = _VERB.match(line)
        verb, rest = "", ""
        if parts and not parts[2].startswith("="):  # else it sets a property: load.a.kw=1
            verb, rest = _expand(parts[1], self.verbs), parts[2]
        if verb not in ("~", "m", "more"):
            self.silenced = bool(_SILENCED.fullmatch(verb))
        if self.silenced:
            return None
        match verb:
            case "redirect" | "compile":
                folder, path = self.folder, self._find(rest, origin, suffix=".dss")
                self.include(path)
                self.folder = folder if verb == "redirect" else path.parent
                return None
            case "cd":
                self._change_folder(rest)
                return None
            case "buscoords" | "latlongcoords":
                try:
                    return f"{verb} {self._embed(self._find(rest, origin))}"
                except FeederError as error:
                    self.notices.append(f"{error} Maps are drawn without its coordinates.")
                    return None
            case "set" | "solve" | "solveall":
                kept = _OPTION.sub(self._keep_option, rest).strip(" ,")
                return f"set {kept}".removesuffix("set ") if verb == "set" else f"solve {kept}"
            case "clearall":
                return "clear"
            case "var":
                self.variables |= {f"@{k.lower()}": v for k, v in _OPTION.findall(rest)}
        if "file" not in line.lower():
            return line
        return _DATA_FILE.sub(
            lambda m: f"{m[1]}={self._embed(self._find(m[2], origin), m[1])}", line
        )

    def _keep_option(self, option: re.Match[str]) -> str:
        name = _expand(option[1], self.options)
        if name == "datapath":
            self._change_folder(option[2])
        return "" if name in _DROPPED_OPTIONS else option[0]

    def _name(self, text: str) -> str:
        argument = _ARGUMENT.match(text)
        name = argument[1] if argument else ""
        name = self.variables.get(name.lower(), name)
        return name[1:-1].strip() if re.fullmatch(_QUOTED, name) else name

    def _change_folder(self, text: str) -> None:
        # A folder on the author's machine is usually the one that the model is in now.
        self.folder = _locate(self.folder, self._name(text)) or self.folder

    def _find(self, text: str, origin: str, suffix: str = "") -> Path:
        name = self._name(text)
        for candidate in (name, name + suffix, text):
            path = _locate(self.folder, candidate)
            if path is not None and path.is_file():
                return path
        raise FeederError(f"{origin}: cannot find '{name}' in {self.folder}.")

    def _embed(self, path: Path, key: str = "") -> str:
        content = _read(path)
        if key.lower() not in ("sngfile", "dblfile"):
            content = ("\n".join(_decode(content).splitlines()).strip() + "\n").encode()
        name = f"data{len(self.files)}.dat"
        self.files[name] = content
        return name


def _expand(word: str, names: Sequence[str]) -> str:
    """Complete an abbreviation as OpenDSS does: to the first name that starts with it."""
    word = word.lower()
    return word if word in names else next((n for n in names if n.startswith(word)), word)


def _locate(folder: Path, name: str) -> Path | None:
    """Find a file as Windows would. A path from another machine is matched by its last parts."""
    if name and (folder / name).exists():
        return (folder / name).resolve()
    windows = PureWindowsPath(name)
    parts = windows.parts[1:] if windows.anchor else windows.parts
    if not windows.anchor:
        return _descend(folder, parts)
    starts = [(Path(folder.anchor), parts), *((folder, parts[i:]) for i in range(len(parts)))]
    return next(filter(None, (_descend(*start) for start in starts)), None)


def _descend(path: Path, parts: Sequence[str]) -> Path | None:
    for part in parts:
        if not (path / part).exists():
            entries = sorted(path.iterdir()) if path.is_dir() else []
            part = next((e.name for e in entries if e.name.lower() == part.lower()), "")
            if not part:
                return None
        path = path / part
    return path.resolve()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise FeederError(f"Cannot read {path}: {error.strerror}.") from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each numbered line that holds a command, without its comment."""
    in_block = False
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        line = raw.replace("\xa0", " ").strip(" \t\x1a\ufeff")
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
            continue
        if ("!" in line or "//" in line) and (code := _CODE.match(line)):
            line = code[0].rstrip()
        if line:
            yield number, "~ " + line[1:] if line.startswith("~") else line
