PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal
# An environment made for release 0.2 has libpass, whose files are in passlib's place.
drop_libpass = @! $(1)/bin/python -m pip show --quiet libpass 2>/dev/null || $(1)/bin/python -m pip uninstall --quiet --yes libpass passlib

# Between them, these use every dependency, both databases, Redis, gunicorn and the migrations.
FLOOR_TESTS := \
	tests/admin/test_overview.py tests/admin/test_user_search.py \
	tests/api/test_bad_input.py tests/api/test_sign_in.py tests/api/test_spellings.py \
	tests/api/test_access_tokens.py tests/binding/test_bad_proofs.py tests/databases/test_sharing.py \
	tests/databases/test_outages.py tests/page_session/test_foreign_values.py tests/page_session/test_renewal.py \
	tests/cli/test_cleanup.py tests/cli/test_commands.py tests/importer/test_hash_schemes.py \
	tests/importer/test_imported_hashes.py tests/importer/test_tables.py \
	tests/databases/test_pooler.py tests/databases/test_migrations.py tests/settings/test_settings.py \
	tests/install/test_hash_libraries.py tests/settings/test_redis_tls.py tests/settings/test_redis_url.py \
	tests/passkeys \
	tests/operations/test_logs.py tests/operations/test_metrics.py tests/proxy/test_what_proxies_send.py \
	tests/server/test_cores.py::test_workers_are_pinned_unasked_only_alone_and_without_a_quota \
	tests/server/test_restarts.py::test_term_finishes_the_request_in_hand_and_exits_cleanly \
	tests/pages/test_devices.py tests/accounts/test_second_factor.py tests/sessions/test_redis_failover.py \
	tests/providers/test_bad_answers.py tests/providers/test_named_providers.py \
	tests/embedding/test_extension.py tests/embedding/test_layout.py tests/embedding/test_middleware.py \
	tests/cli/test_flask_command.py tests/page_session/test_user_loader.py tests/usernames/test_signing_in.py \
	tests/embedding/test_mounting.py tests/other_backends/test_signing_keys.py \
	tests/sessions/test_revocation.py tests/sessions/test_rotation.py tests/sessions/test_round_trips.py \
	tests/sessions/test_shared_redis.py
# The README's app and the guide's, then signing in, refreshing and signing out under gunicorn on both databases.
MAIN_JOB_TESTS := tests/guides/test_flask_app.py tests/server/test_serving.py

.PHONY: run test lint floors example notes screenshot faults bench pins record-release

run: .venv/installed  ## Serve on http://localhost:8000
	$(BIN)/authapp serve

test: .venv/installed-dev tests/node/node_modules  ## Run the tests, and with LONG=1 the long ones too; pass pytest's options in ARGS
	$(BIN)/pytest $(IN_PARALLEL) $(if $(filter-out 0,$(LONG)),,--without-long) $(ARGS)

lint: .venv/installed-dev  ## Style, types, the direction of imports, and no private name of a library
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --quiet tests/test_imports.py tests/test_private_names.py

floors: .venv-floors/installed .venv-beside/installed tests/node/node_modules  ## Part of the tests, on the lowest versions allowed and beside an app's pins
	.venv-floors/bin/pytest $(IN_PARALLEL) $(FLOOR_TESTS) $(ARGS)
	.venv-beside/bin/pytest $(IN_PARALLEL) $(MAIN_JOB_TESTS) $(ARGS)

example: .venv/installed  ## The single-page app, with an authapp of its own
	$(BIN)/python examples/spa/run.py

notes: .venv/installed  ## The Flask app in examples/notes, on http://localhost:8000
	cd examples/notes && ../../$(BIN)/flask --app notes run --port $(or $(PORT),8000)

screenshot: .venv/installed-dev  ## Redraw the README's picture
	$(BIN)/python -m tests.browser.screenshot

faults: .venv/installed-dev  ## The long run of the fault harness
	FAULTS=long $(BIN)/pytest tests/faults --capture=no $(ARGS)

bench: .venv-bench/installed  ## Measure speed beside the peers; name scenarios in ARGS
	.venv-bench/bin/python -m benchmarks $(ARGS)

pins:  ## Pin the newest versions that pyproject.toml allows (needs uv)
	uv pip compile --quiet --upgrade --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml -o requirements.txt
	uv pip compile --quiet --upgrade --universal --python-version 3.11 --no-header --no-annotate \
		--group dev --constraint requirements.txt -o requirements-dev.txt

record-release: .venv/installed-dev  ## Hold later code to the release at COMMIT, which is HEAD unless given
	$(BIN)/python -m tests.upgrade.releases $(or $(COMMIT),HEAD)

.venv/installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("authapp needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(call drop_libpass,.venv)
	$(BIN)/python $(PIP) -r requirements.txt
	$(BIN)/python $(PIP) --no-deps --editable .
	@touch $@

.venv/installed-dev: .venv/installed requirements-dev.txt
	$(BIN)/python $(PIP) -r requirements-dev.txt
	@touch $@

.venv-bench/installed: requirements.txt benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	$(call drop_libpass,.venv-bench)
	.venv-bench/bin/python $(PIP) -r requirements.txt -r benchmarks/requirements.txt
	@touch $@

# The test tools go in first, so that a floor replaces any package that they share with authapp. pip then complains
# of tools that these tests do not use. Blinker and Jinja are at the lowest that Flask allows.
# The dry run shows that authapp installs beside Flask-Limiter, which puts a ceiling on redis.
.venv-floors/installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv-floors
	$(call drop_libpass,.venv-floors)
	$(PYTHON) -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		print(*(each.replace(">=", "==", 1) for each in project["dependencies"]), sep="\n")' > $(@D)/floors.txt
	.venv-floors/bin/python $(PIP) --no-deps -r requirements-dev.txt
	.venv-floors/bin/python $(PIP) -r $(@D)/floors.txt blinker==1.6.2 jinja2==3.1.2 --editable .
	.venv-floors/bin/python $(PIP) -r $(@D)/floors.txt --dry-run 'flask-limiter[redis]'
	@touch $@

# authapp goes in after the app's pins, with nothing to hold them. With no index, the last step fails if one has changed.
.venv-beside/installed: pyproject.toml requirements-dev.txt tests/install/pins_of_an_app.txt
	$(PYTHON) -m venv .venv-beside
	.venv-beside/bin/python $(PIP) --no-deps -r requirements-dev.txt
	.venv-beside/bin/python $(PIP) -r tests/install/pins_of_an_app.txt
	.venv-beside/bin/python $(PIP) --editable .
	.venv-beside/bin/python $(PIP) --no-index --dry-run -r tests/install/pins_of_an_app.txt
	@touch $@

# Without npm, the few tests that need these packages are skipped.
tests/node/node_modules: tests/node/package.json
	@if command -v npm >/dev/null; then npm install --prefix tests/node --silent --no-package-lock && touch $@; fi
