"""Run by Alembic, inside the transaction that `softgauge.store.schema` has opened."""

from alembic import context

from softgauge.store.tables import metadata

context.configure(
    connection=context.config.attributes["connection"], target_metadata=metadata, render_as_batch=True
)
context.run_migrations()
