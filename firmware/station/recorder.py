"""Makes one record for each interval and appends it to the log."""

import asyncio

from station.clock import Clock, Interval
from station.log.flash_log import FlashLog
from station.record import Record
from station.sensor import Sensor
from station.watchdog import Watchdog

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.drivers.counter import Counter


class Recorder:
    def __init__(
        self,
        clock: Clock,
        sensors: list[Sensor],
        counter: "Counter | None",
        log: FlashLog,
        watchdog: Watchdog,
    ) -> None:
        """A sensor may use the values of those before it in `sensors`."""
        self._clock = clock
        self._sensors = sensors
        self._counter = counter
        self._log = log
        self._watchdog = watchdog
        self.latest: Record | None = None

    def channels(self) -> list[str]:
        """What the latest record holds a measurement of."""
        if not self.latest:
            return []
        return list(self.latest.values) + ([] if self.latest.vehicles is None else ["vehicles"])

    async def run(self, record_s: int) -> None:
        interval = self._clock.first_interval(record_s)
        sampling = asyncio.create_task(self._sample(interval))
        while True:
            self._watchdog.expect("recorder", 2 * record_s)
            if self._counter:
                await self._counter.follow(interval)
            record = await sampling
            if self._clock.stepped_during(interval):
                record.flag("time", "stepped")

            # The next interval is under way while this one waits for its last vehicles.
            following = self._clock.interval_after(interval, record_s)
            sampling = asyncio.create_task(self._sample(following))
            if self._counter:
                await self._counter.report(interval, record)
            self._log.append(record)
            self.latest = record
            interval = following

    async def _sample(self, interval: Interval) -> Record:
        await asyncio.gather(*[self._measure(sensor, interval) for sensor in self._sensors])
        await interval.wait_until(interval.ms)
        record = Record(interval.start, interval.seconds, interval.dated)
        for sensor in self._sensors:
            sensor.report(interval, record)
        return record

    async def _measure(self, sensor: Sensor, interval: Interval) -> None:
        name = " ".join((type(sensor).__name__,) + sensor.channels[:1])
        self._watchdog.expect(name, interval.seconds)
        await sensor.measure(interval)
        self._watchdog.cancel(name)
