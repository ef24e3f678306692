"""Describing a chain."""

from __future__ import annotations

import itertools

from .._formats import guesses
from .._formats.chain import chain_of, links, walk
from .._formats.device import Host
from .._formats.image import Image
from .._protocol.errors import DiskError
from .._protocol.requests import (
    Describe,
    Description,
    Done,
    Failure,
    LayerDescription,
    Survey,
    Surveyed,
    SurveyedLayer,
    Trace,
)
from .._protocol.values import validate
from .._protocol.wire import MAX_FIELDS


def describe(host: Host, request: Describe) -> Description:
    found = links(host.device(request.image.file), request.image.format)
    images = itertools.islice(found, None if request.backing_chain else 1)
    opened: list[Image] = []
    layers: list[LayerDescription] = []
    try:
        for image in images if request.in_part else list(images):
            image.open_parts()
            opened.append(image)
            guesses.require_disk(opened, len(opened) - 1)
            layers.append(description_of(image))
    except DiskError as error:
        return Description(layers, Failure(error.code.value, error.msg))
    return Description(layers, None)


def description_of(image: Image) -> LayerDescription:
    return validate(LayerDescription, image.describe(), longest_text=MAX_FIELDS)


def survey(host: Host, request: Survey) -> Surveyed:
    images = chain_of(host, request.image)
    guesses.require_plausible(images)
    return Surveyed([SurveyedLayer(image.format, image.backing.name if image.backing else "") for image in images])


def trace(host: Host, request: Trace) -> Done:
    """Even a broken image depends on its parts and its parents."""
    child, failure = None, None
    for image in walk(host.device(request.image.file), request.image.format):
        try:
            image.open_parts()
            image.require_readable()
            if child:
                child.accept_parent(image)
        except DiskError as error:
            failure = failure or error
        child = image
    if failure:
        raise failure
    return Done()
