"""R, in one process that stays open. A call's time includes a line each way through a pipe."""

import subprocess

from worker import Entry

SERVER = """
lines <- file("stdin", "r")
y <- scan(lines, nlines = 1, quiet = TRUE)
cat("ready\\n")
while (length(readLines(lines, 1))) cat(coef(arima(y, c(2, 0, 2))), "\\n")
"""


def polynomial(y, u, kind):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    r = subprocess.Popen(["Rscript", "-e", SERVER.strip().replace("\n", "; ")], **pipes)

    def ask(*numbers):
        print(*numbers, file=r.stdin, flush=True)
        return r.stdout.readline()

    ask(*y.tolist())
    return Entry(ask, lambda line: list(map(float, line.split()[:4])), process=r.pid)
