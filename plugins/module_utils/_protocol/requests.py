"""What the host asks of the sandbox. Each request is followed by its answer."""

from __future__ import annotations

from typing import NamedTuple, Union

from .calls import FileFacts
from .changes import ChangeRequest, Outcome
from .sources import Extract, Inspect, Locate, Sequential
from .values import Scalar
from .wire import Format

HEAD_LENGTH = 16 << 10
"""So much of each neighbour comes with the request, which for most formats is all that is needed."""


class ImageFile(NamedTuple):
    """The newest layer of a chain. Its `format` is detected unless it is given."""

    file: FileFacts
    format: Format | None


class Done(NamedTuple):
    """The answer to a request that has nothing to tell."""


# Looking at a chain


class Describe(NamedTuple):
    """With `in_part`, an error comes with as many layers as can be opened."""

    image: ImageFile
    backing_chain: bool
    in_part: bool


class BitmapDescription(NamedTuple):
    name: str
    granularity: int
    enabled: bool
    in_use: bool


class LayerDescription(NamedTuple):
    format: Format
    subformat: str | None
    virtual_size: int
    cluster_size: int | None
    backing_file: str | None
    backing_format: str | None
    snapshots: list[dict[str, Scalar]]
    bitmaps: list[BitmapDescription]
    dirty: bool
    corrupt: bool
    encrypted: bool
    details: dict[str, Scalar]


class Failure(NamedTuple):
    code: str
    msg: str


class Description(NamedTuple):
    layers: list[LayerDescription]
    error: Failure | None


class Survey(NamedTuple):
    """Have the host open every file of a chain that is to be written or copied."""

    image: ImageFile


class SurveyedLayer(NamedTuple):
    format: Format
    backing_file: str


class Surveyed(NamedTuple):
    layers: list[SurveyedLayer]


class Trace(NamedTuple):
    """As `Survey`, but it gets to every file that it can before it fails. Answered by `Done`."""

    image: ImageFile


class Measure(NamedTuple):
    """Of an `image`, or else of an empty disk of that `size`."""

    image: ImageFile | None
    snapshot: str | None
    size: int
    target_format: Format
    target_options: dict[str, object]


class Measured(NamedTuple):
    required: int
    fully_allocated: int
    bitmaps: int
    virtual_size: int
    allocated_bytes: int
    warnings: list[str]


class MeasureOverlap(NamedTuple):
    """With `quick`, only `needs_parent` is complete."""

    image: ImageFile
    quick: bool


class Overlap(NamedTuple):
    """Of the bytes of data that an overlay shows, those that are its `own` and those that are its parent's."""

    own: int
    inherited: int
    needs_parent: bool


class AskIfEmpty(NamedTuple):
    """Whether an image leaves all of its disk to its parent, as one does that was never written."""

    image: ImageFile


class Emptiness(NamedTuple):
    is_empty: bool


class AskIfPulled(NamedTuple):
    """Whether an image reads as it did while it rested on `former`, of whose chain it has left the first `layers`."""

    image: ImageFile
    former: ImageFile
    layers: int


class Pulled(NamedTuple):
    is_complete: bool


# Auditing


class MeasureMerge(NamedTuple):
    """Of so many `layers`, from `image` down, into the next one."""

    image: ImageFile
    layers: int


class MergeSizes(NamedTuple):
    """The bytes of data that those layers show, and the part of them for which the base has no room yet."""

    moved: int
    added: int


class AskUsedLength(NamedTuple):
    image: ImageFile


class UsedLength(NamedTuple):
    """How much of its device an image takes."""

    length: int


class Identify(NamedTuple):
    files: list[FileFacts]


class Identified(NamedTuple):
    """Empty for a file that is no disk image."""

    formats: list[str]


# Changing a chain


class Rehearse(NamedTuple):
    """All that `Perform` does, and every refusal, with no patch leaving the sandbox. Only a rebase has a `parent`."""

    image: ImageFile
    parent: FileFacts | None
    change: ChangeRequest


class Effect(NamedTuple):
    """What a change does to one file.

    length   its length afterwards
    longest  the greatest length that it needs on the way
    reach    the end of the furthest patch
    moved    the bytes that are written or copied
    space    the bytes that the filesystem may have to find
    """

    device: int
    length: int
    longest: int
    reach: int
    moved: int
    space: int


class DetectedFormat(NamedTuple):
    device: int
    format: Format


class Rehearsal(NamedTuple):
    effects: list[Effect]
    outcome: Outcome
    warnings: list[str]
    detected: list[DetectedFormat]


class Perform(NamedTuple):
    """Answered by `Done`."""

    image: ImageFile
    parent: FileFacts | None
    change: ChangeRequest


# Other images


class Neighbour(NamedTuple):
    """`head` is the start of the file in hex, less the zeros at its end. `format` is what a child takes it for."""

    file: FileFacts
    head: str
    format: str | None


class ReadReferences(NamedTuple):
    neighbours: list[Neighbour]


class FileReference(NamedTuple):
    """One file that an image needs.

    names      what it may be called, in the order in which they are tried. Empty if they cannot be read.
    is_parent  whether it is a backing file. Otherwise it is a data file or an extent.
    format     what the image records as its format
    any_case   whether the names come from Windows, where letter case does not count
    from_cwd   whether qemu starts a relative name at its working directory, which may be anywhere
    """

    names: list[str]
    is_parent: bool
    format: str | None = None
    any_case: bool = False
    from_cwd: bool = False


class ImageReferences(NamedTuple):
    """`damage` says what is wrong with an image whose references were read as far as they could be."""

    format: str
    references: list[FileReference]
    damage: str | None = None


class References(NamedTuple):
    images: list[ImageReferences]


class CompareOverlay(NamedTuple):
    """Whether an `overlay` that rests directly on the layer `member` would notice a change."""

    overlay: FileFacts
    member: int
    plan: Rehearse


class Comparison(NamedTuple):
    """`cut_bitmaps` are those of the overlay that would lose their older parts."""

    differs: bool
    cut_bitmaps: list[str]


# Making an image


class NewImage(NamedTuple):
    """It has the content of `source` or of `sequential`, or else is empty.

    It may rest on `parent`, under the name `backing_file`. With `min_size` or `align`, one that exists may be larger.
    """

    name: str
    format: Format
    options: dict[str, object]
    size: int | None = None
    compress: bool = False
    source: ImageFile | None = None
    snapshot: str | None = None
    parent: ImageFile | None = None
    backing_file: str = ""
    sequential: Sequential | None = None
    min_size: int | None = None
    align: int | None = None


class OutlineBuild(NamedTuple):
    """Every refusal that needs no data to be read."""

    image: NewImage
    draft: FileFacts


class BuildOutline(NamedTuple):
    """`space`, `length` and `moved` are upper bounds."""

    space: int
    length: int
    moved: int
    description: LayerDescription
    nocow: bool
    warnings: list[str]


class RehearseBuild(NamedTuple):
    """Answered by `Built`."""

    image: NewImage
    draft: FileFacts


class PerformBuild(NamedTuple):
    image: NewImage
    draft: FileFacts


class Built(NamedTuple):
    """Only a rehearsal has `effects`."""

    bytes_copied: int
    effects: list[Effect]


class CompareBuild(NamedTuple):
    image: NewImage
    existing: FileFacts


class BuildDifference(NamedTuple):
    """How the existing image differs from the one that would be made, if it does."""

    difference: str | None
    nocow: bool
    warnings: list[str]


class CompareOptions(NamedTuple):
    """For an image whose content is kept. It still refuses options that no new image could have."""

    image: NewImage
    existing: FileFacts


class OtherOptions(NamedTuple):
    """Those that are given, and of which the existing image has another value."""

    names: list[str]


class OpenReplaced(NamedTuple):
    """Have the host open the parts of an image in any format."""

    file: FileFacts


class Replaced(NamedTuple):
    parts_are_its_own: bool


Request = Union[
    Describe,
    Survey,
    Trace,
    Measure,
    MeasureOverlap,
    AskIfEmpty,
    AskIfPulled,
    MeasureMerge,
    AskUsedLength,
    Identify,
    Rehearse,
    Perform,
    ReadReferences,
    CompareOverlay,
    Locate,
    Extract,
    Inspect,
    OutlineBuild,
    RehearseBuild,
    PerformBuild,
    CompareBuild,
    CompareOptions,
    OpenReplaced,
]
