"""The index of format 1."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

KEY = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "events",
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("record", KEY, nullable=False),
        sa.Column("track", sa.Integer(), nullable=False),
        sa.Column("time", sa.BigInteger(), nullable=False),
        sa.Column("repeat", sa.Integer(), nullable=False),
        sa.Column("duration", sa.BigInteger(), nullable=False),
        sa.Column("note", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("label", "record", "track", "time", "repeat"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "patients",
        sa.Column("number", KEY, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number"),
        sa.UniqueConstraint("id"),
    )
    state = op.create_table(
        "state",
        sa.Column("id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("log_number", sa.BigInteger(), nullable=False),
        sa.Column("log_hash", sa.Text(), nullable=False),
        sa.Column("log_position", sa.BigInteger(), nullable=False),
        sa.Column("parity", sa.Integer(), nullable=False),
        sa.Column("retired", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "records",
        sa.Column("number", KEY, autoincrement=False, nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("suffix", sa.Text(), nullable=False),
        sa.Column("patient", KEY, nullable=True),
        sa.Column("start", sa.Text(), nullable=True),
        sa.Column("start_wall", sa.BigInteger(), nullable=True),
        sa.Column("zone_seconds", sa.Integer(), nullable=True),
        sa.Column("duration", sa.BigInteger(), nullable=False),
        sa.Column("format", sa.Text(), nullable=False),
        sa.Column("codec", sa.Text(), nullable=False),
        sa.Column("exact", sa.Boolean(), nullable=False),
        sa.Column("max_error", sa.Text(), nullable=True),
        sa.Column("max_prd", sa.Double(), nullable=True),
        sa.Column("prd_kind", sa.Text(), nullable=False),
        sa.Column("ratio", sa.Double(), nullable=True),
        sa.Column("source_bits", sa.BigInteger(), nullable=False),
        sa.Column("stream_bytes", sa.BigInteger(), nullable=False),
        sa.Column("stored_bytes", sa.BigInteger(), nullable=False),
        sa.Column("held", sa.Boolean(), nullable=False),
        sa.Column("retain_until", sa.Text(), nullable=True),
        sa.Column("notes", sa.Text(), nullable=False),
        sa.Column("stored_at", sa.Text(), nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("seal", sa.Text(), nullable=False),
        sa.Column("hashed_at", sa.BigInteger(), nullable=False),
        sa.Column("verified_at", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(
            ["patient"],
            ["patients.number"],
        ),
        sa.PrimaryKeyConstraint("number"),
        sa.UniqueConstraint("id"),
        sa.UniqueConstraint("key"),
    )
    op.create_index("records_by_patient", "records", ["patient", "start_wall"], unique=False)
    op.create_index("records_by_start", "records", ["start_wall", "duration", "number"], unique=False)
    op.create_index("records_by_duration", "records", ["duration"], unique=False)
    op.create_table(
        "channels",
        sa.Column("record", KEY, nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("unit", sa.Text(), nullable=False),
        sa.Column("rate", sa.Text(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("resolution", sa.Integer(), nullable=False),
        sa.Column("marker", sa.BigInteger(), nullable=True),
        sa.Column("calibrations", sa.Text(), nullable=False),
        sa.Column("max_error", sa.BigInteger(), nullable=True),
        sa.Column("peak_error", sa.BigInteger(), nullable=False),
        sa.Column("prd", sa.Double(), nullable=True),
        sa.Column("error_sums", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(
            ["record"],
            ["records.number"],
        ),
        sa.PrimaryKeyConstraint("record", "position"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "minutes",
        sa.Column("record", KEY, nullable=False),
        sa.Column("track", sa.Integer(), nullable=False),
        sa.Column("minute", sa.Integer(), nullable=False),
        sa.Column("beats", sa.Integer(), nullable=False),
        sa.Column("intervals", sa.Integer(), nullable=False),
        sa.Column("interval_sum", sa.BigInteger(), nullable=False),
        sa.Column("lowest_rate", sa.Double(), nullable=True),
        sa.Column("mean_rate", sa.Double(), nullable=True),
        sa.Column("highest_rate", sa.Double(), nullable=True),
        sa.Column("longest_rr", sa.BigInteger(), nullable=True),
        sa.Column("longest_rr_start", sa.BigInteger(), nullable=True),
        sa.Column("labels", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["record"],
            ["records.number"],
        ),
        sa.PrimaryKeyConstraint("record", "track", "minute"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "parts",
        sa.Column("record", KEY, nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("file", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("stop", sa.BigInteger(), nullable=False),
        sa.Column("first_label", sa.BigInteger(), nullable=False),
        sa.Column("last_label", sa.BigInteger(), nullable=False),
        sa.Column("content", sa.Text(), nullable=False),
        sa.Column("parameters", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["record"],
            ["records.number"],
        ),
        sa.PrimaryKeyConstraint("record", "position"),
        sqlite_with_rowid=False,
    )
    op.create_index("parts_by_content", "parts", ["content"], unique=False)
    op.create_table(
        "tracks",
        sa.Column("record", KEY, nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("labels", sa.Text(), nullable=False),
        sa.Column("last_beat", sa.BigInteger(), nullable=True),
        sa.ForeignKeyConstraint(
            ["record"],
            ["records.number"],
        ),
        sa.PrimaryKeyConstraint("record", "position"),
        sqlite_with_rowid=False,
    )
    before_any_entry = {"log_number": 0, "log_hash": "", "log_position": 0, "parity": 0, "retired": "[]"}
    op.bulk_insert(state, [{"id": 1, **before_any_entry}])
