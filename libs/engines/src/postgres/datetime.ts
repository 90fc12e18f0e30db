// The uncommon forms of dates and times: other zones, years before 1 and after 9999.

const SERVER_FORM =
  /^(\d{4,})-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d)(\.\d+)?(?:([+-])(\d\d)(?::(\d\d))?(?::(\d\d))?)?)?( BC)?$/;

function pad(value: number, digits = 2): string {
  return String(value).padStart(digits, '0');
}

function daysInMonth(year: number, month: number): number {
  if (month !== 2) return [4, 6, 9, 11].includes(month) ? 30 : 31;
  return year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0) ? 29 : 28;
}

type Day = [year: number, month: number, day: number];

function nextDay([year, month, day]: Day): Day {
  if (day < daysInMonth(year, month)) return [year, month, day + 1];
  return month < 12 ? [year, month + 1, 1] : [year + 1, 1, 1];
}

function previousDay([year, month, day]: Day): Day {
  if (day > 1) return [year, month, day - 1];
  return month > 1 ? [year, month - 1, daysInMonth(year, month - 1)] : [year - 1, 12, 31];
}

/** A date or timestamp in ISO 8601, in UTC if it has a zone. Other text, such as `infinity`, is kept. */
export function toIso(text: string): string {
  const match = SERVER_FORM.exec(text);
  if (!match) return text;
  const number = (group: number): number => Number(match[group] ?? 0);
  const secondsAt = (group: number): number =>
    number(group) * 3600 + number(group + 1) * 60 + number(group + 2);
  let date: Day = [match[12] ? 1 - number(1) : number(1), number(2), number(3)];
  let seconds = secondsAt(4) + (match[8] === '-' ? secondsAt(9) : -secondsAt(9));
  for (; seconds < 0; seconds += 86_400) date = previousDay(date);
  for (; seconds >= 86_400; seconds -= 86_400) date = nextDay(date);

  const [year, month, day] = date;
  const yearText =
    year >= 0 && year <= 9999 ? pad(year, 4) : `${year < 0 ? '-' : '+'}${pad(Math.abs(year), 6)}`;
  const dateText = `${yearText}-${pad(month)}-${pad(day)}`;
  if (match[4] === undefined) return dateText;
  const time = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60].map((part) =>
    pad(part),
  );
  return `${dateText}T${time.join(':')}${match[7] ?? ''}${match[8] ? 'Z' : ''}`;
}

/** Rewrites the years of ISO 8601 that PostgreSQL does not read: signed ones, and year 0. */
export function fromIso(text: string): string {
  const match = /^([+-]\d{4,}|0000)(-\d\d-\d\d.*)$/.exec(text);
  if (!match) return text;
  const year = Number(match[1]);
  return year > 0 ? `${pad(year, 4)}${match[2]}` : `${pad(1 - year, 4)}${match[2]} BC`;
}

/** A time with a zone keeps its offset: the server counts 12:00+02 and 10:00Z as different values. */
export function zonedTimeToIso(text: string): string {
  return text.replace(/\+00$/, 'Z').replace(/[+-]\d\d$/, '$&:00');
}
