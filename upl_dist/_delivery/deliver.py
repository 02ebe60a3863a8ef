"""Writes what was asked for. An output of a pointer is listed there, for a rollback to find."""

import logging
from functools import partial

from upl_dist._base.errors import RunLocked, is_forbidden
from upl_dist._delivery.guard import check_output
from upl_dist._delivery.requests import ExportRequest, Request
from upl_dist._store.folder import Stamp
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import BeforeSwap
from upl_dist._store.pointer import Output, Pointer, make_link
from upl_dist._store.run import Run

log = logging.getLogger(__name__)


def deliver(request: Request, model: StoredModel, pointer: Pointer | None) -> None:
    """`pointer` is the one whose current run the model was, if it was asked for by that."""
    if request.out:
        check_output(request, model.run)
    model = model.with_debias(request.debias)
    is_for_all = isinstance(request, ExportRequest) or not request.ids
    if not (pointer and request.out and is_for_all):
        _write(model, request, None)
        return
    listed: list[Output] = []

    def list_output(stamp: Stamp) -> None:
        if pointer.has_rolled_back(model.run):
            raise _explain_rollback(pointer, model.run, "Nothing is replaced.")
        output = _describe_output(pointer, model.run, request, stamp)
        try:
            pointer.add_output(output)
            listed.append(output)
        except OSError as error:
            if not is_forbidden(error):
                raise
            log.warning(
                "This job may not write %s, so a rollback will not reach %s.", pointer, request.out
            )

    _write(model, request, list_output)
    for output in listed:
        if pointer.has_rolled_back(model.run):  # Between that check and the swap.
            pointer.note_rollback(is_finished=False)
            raise _explain_rollback(pointer, model.run, "Finish that with `upl promote --undo`.")
        _tidy_outputs(pointer, output)


def _write(model: StoredModel, request: Request, before_swap: BeforeSwap | None) -> None:
    if isinstance(request, ExportRequest):
        from upl_dist._serving.export.folder import export

        export(model, request.out, request.saved_model, request.faiss, request.k, before_swap)
    else:
        from upl_dist._delivery.lists import write_lists

        write_lists(model, request, before_swap)


def _describe_output(pointer: Pointer, run: Run, request: Request, stamp: Stamp) -> Output:
    linked = request.relocate(partial(make_link, pointer))
    assert linked.out
    return Output(
        location=linked.out,
        run=make_link(pointer, run.uri),
        stamp=dict(stamp),
        request=linked.model_dump(mode="json"),
    )


def _explain_rollback(pointer: Pointer, run: Run, outcome: str) -> RunLocked:
    return RunLocked(f"{run} was rolled back from {pointer} while this job ran. {outcome}")


def _tidy_outputs(pointer: Pointer, output: Output) -> None:
    """The output is in place and on the list, so the job has succeeded whatever happens here."""
    try:
        pointer.drop_replaced_outputs(output)
    except (OSError, RunLocked) as error:
        log.info("%s still lists the output that was replaced: %s", pointer, error)
