"""Runs that compete for a ledger, or are killed. Each is a fork of this process, which has imported everything."""

import json
import os
import random
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import dptorch as dp

warnings.simplefilter("ignore")
FEATURES = np.random.default_rng(0).normal(size=(40, 2))
DATA = FEATURES, FEATURES[:, 0]


class Telling(dp.DGD):
    """Notes the first noisy value of each launch, which tells its noise keys apart."""

    def update(self, x, closure):
        x = super().update(x, closure)
        if self.round == 1 and os.path.exists("sent"):
            with open("sent", "a") as file:
                file.write(f"{x.sum().item()!r}\n")
        return x


def fit(**keywords):
    dp.fit("ridge", DATA, algorithm=Telling, agents=2, rounds=3, epsilon=1.0, reference=False, **keywords)


def forked(gate=None, **keywords):
    child = os.fork()
    if child:
        return child
    status = 1
    try:
        if gate:
            os.close(gate[1])
            os.read(gate[0], 1)
        fit(**keywords)
        status = 0
    except dp.InputError as error:
        print(error, file=sys.stderr)
        status = 2
    finally:
        os._exit(status)


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def sets_of_keys():
    return len(set(Path("sent").read_text().split()))


def race():
    Path("sent").write_text("")
    ledger = dp.BudgetLedger.create("race.ledger", 2.0)  # three runs spend 1.83, and four 2.15
    gate = os.pipe()
    children = [forked(gate, ledger=ledger, out=f"race{number}") for number in range(8)]
    os.close(gate[1])
    statuses = sorted(map(status_of, children))
    return {
        "statuses": statuses,
        "sent": sets_of_keys(),
        "folders": len(list(Path().glob("race?"))),
        "spent": ledger.spent,
    }


def kills(runs):
    """Kill each run at a random moment, and then resume it. Return the keys that were used and the ε, after each."""
    ledger = dp.BudgetLedger.create("kills.ledger", 100.0)
    began = time.perf_counter()
    status_of(forked(ledger=dp.BudgetLedger.create("timing.ledger", 100.0), out="timing"))
    seconds = time.perf_counter() - began
    Path("sent").write_text("")
    moments = random.Random(0)
    after_a_kill = []
    after_resuming = []
    for number in range(runs):
        child = forked(ledger=ledger, out=f"killed{number}")
        time.sleep(moments.uniform(0, seconds))
        os.kill(child, signal.SIGKILL)
        status_of(child)
        after_a_kill.append([sets_of_keys(), ledger.spent])
        assert status_of(forked(ledger=ledger, out=f"killed{number}", resume=True)) == 0
        after_resuming.append([sets_of_keys(), ledger.spent])
    return {"after_a_kill": after_a_kill, "after_resuming": after_resuming}


if __name__ == "__main__":
    fit(out="warm")
    Path("found.json").write_text(json.dumps({"race": race(), "kills": kills(int(sys.argv[1]))}))
