"""These mistakes lie outside the measurement: in reading, sharding, the call and the command."""

import itertools

import attrs
import click
import polars as pl

from dptraj_opendp import io
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.shards import LocalShards, Spill
from dptraj_opendp.ingest.labelling import Labeller
from dptraj_opendp.ingest.sharding import Sharder
from dptraj_opendp.releases import flow, sources
from dptraj_opendp.synopsis.value import Synopsis
from gallery.planting import COMMAND, around, broken, peek_at_data


@broken(
    "the last of several shards is counted twice",
    "paper: replay, reading CSV, trips",
    "fitted: replay, the command, in shards",
)
def last_shard_twice(patch):
    @around(patch, LocalShards, "total")
    def _(total, shards, count):
        *others, last = shards
        return total(shards, count) + count(last) * bool(others)


@broken("a spilled shard is read back as the one before", "paper: replay, reading CSV, trips")
def spilled_shard_repeated(patch):
    @around(patch, Spill, "put")
    def _(put, spill, item, size):
        load = put(spill, item, size)
        if isinstance(item, Trajectories) and load() is not item:
            return vars(spill).setdefault("first", load)
        return load


@broken("shards keep trips whole, but not users", "paper: replay, reading shuffled CSV, users")
def users_split_between_shards(patch):
    @around(patch, Sharder, "__init__")
    def _(start, sharder, runs, by_user, **kwargs):
        start(sharder, runs, by_user=False, **kwargs)


@broken("a file that is named twice is read twice", "paper: replay, reading three CSVs, trips")
def file_read_twice(patch):
    @around(patch, io, "read")
    def _(read, inputs, *args, **kwargs):
        readings = [read([name], *args, **kwargs) for name in inputs]
        shards = [shard for reading in readings for shard in reading.data]
        return attrs.evolve(readings[0], data=LocalShards(shards, whole_users=True))


@broken("the command samples the true number of trips", "fitted: replay, the command")
def command_samples_the_true_size(patch):
    data = peek_at_data(patch)

    @around(patch, COMMAND, "write_sample")
    def _(write, *args, size, **kwargs):
        write(*args, size=size or sum(map(len, data)), **kwargs)


@broken("the true number is sampled unless a synopsis is saved", "paper: replay, the command")
def true_size_unless_saved(patch):
    data, saved = peek_at_data(patch), []
    around(patch, Synopsis, "save")(lambda save, *args: saved.append(save(*args)))

    @around(patch, COMMAND, "write_sample")
    def _(write, *args, size, **kwargs):
        write(*args, size=size if saved else sum(map(len, data)), **kwargs)
        saved.clear()


@broken("the true size is printed beside the ledger", "paper: replay, the command")
def true_size_on_standard_output(patch):
    data = peek_at_data(patch)

    @around(patch, COMMAND, "write_sample")
    def _(write, *args, **kwargs):
        write(*args, **kwargs)
        click.echo(f"They stand for {sum(map(len, data))} real ones.")


@broken("a weak release is quietly made again", "fitted: replay, the call, one trace, low noise")
def second_try(patch):
    @around(patch, flow, "release")
    def _(release, *args):
        first = release(*args)
        return release(*args) if first.answers[0].counts.sum() < 0 else first


@broken("the command refuses data outside the box", "paper: replay, the command")
def refusal_when_nothing_is_inside(patch):
    data = peek_at_data(patch)

    @around(patch, COMMAND, "write_sample")
    def _(write, released, *args, **kwargs):
        if not any(released.grid.box.contains(part.x, part.y).any() for part in data):
            raise click.UsageError("no point is in the box")
        write(released, *args, **kwargs)


@broken("the command drops the cap", "paper: replay, the command, users, in shards")
def cap_not_passed_on(patch):
    @around(patch, COMMAND, "_settings")
    def _(settings, *args, **kwargs):
        return settings(*args, **kwargs) | {"max_trips_per_user": None, "split_gap": None}


@broken(
    "the schema is loaded, and the files are guessed at",
    "paper: replay, the command, users, in shards",
)
def schema_not_used(patch):
    @around(patch, io, "read")
    def _(read, inputs, options, **kwargs):
        return read(inputs, io.ReadOptions(same_ids="merge"), **kwargs)


@broken(
    "axes are exchanged if most rows then fit the box",
    "paper: replay, reading Parquet, users, a schema",
)
def axes_by_majority(patch):
    @around(patch, io, "read")
    def _(read, *args, box, **kwargs):
        reading = read(*args, box=box, **kwargs)
        lead = sum(
            int(box.contains(part.y, part.x).sum()) - int(box.contains(part.x, part.y).sum())
            for part in reading.data
        )
        swapped = reading.data.map(lambda part: attrs.evolve(part, x=part.y, y=part.x))
        return attrs.evolve(reading, data=swapped) if lead > 0 else reading


@broken(
    "past the hashes that are kept, rows are taken for sorted",
    "paper: replay, reading more units than are remembered",
)
def sorted_once_full(patch):
    @around(patch, Sharder, "shards")
    def _(shards, sharder):
        sharder._repeats._room = 1
        return shards(sharder)


@broken(
    "each block of a file without ids is a trajectory",
    "paper: replay, reading a file a trace, trips",
)
def trajectory_for_each_block(patch):
    blocks = itertools.count()

    @around(patch, Labeller, "_keys")
    def _(keys, *args):
        return keys(*args).with_columns(pl.col("part") + 1000 * next(blocks))


@broken("rows are not joined as asked", "paper: replay, reading WKT legs, trips")
def rows_not_joined(patch):
    @around(patch, io, "read")
    def _(read, inputs, options, **kwargs):
        return read(inputs, attrs.evolve(options, join_rows=False), **kwargs)


@broken(
    "a guarantee from the files is claimed under any schema",
    "paper: replay, reading GeoJSON, users, a schema",
)
def files_under_any_schema(patch):
    patch.setattr(sources, "starts_at", lambda schema, by_user: "files")
