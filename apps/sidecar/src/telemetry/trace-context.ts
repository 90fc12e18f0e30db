export interface TraceIds {
  traceId: string;
  spanId: string;
}

const TRACEPARENT = /^(?!ff)[\da-f]{2}-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-[\da-f]{2}(?:-|$)/;

/** The ids in a W3C `traceparent`, if it is valid. */
export function idsOf(traceparent = ''): TraceIds | undefined {
  const match = TRACEPARENT.exec(traceparent);
  return match ? { traceId: match[1]!, spanId: match[2]! } : undefined;
}

/** Whether the standard variables ask for traces. The SDK's own default, a collector on localhost, does not count. */
export function wantsTraces(env: Record<string, string | undefined>): boolean {
  const value = (name: string): string => env[name]?.trim().toLowerCase() ?? '';
  if (value('OTEL_SDK_DISABLED') === 'true' || value('OTEL_TRACES_EXPORTER') === 'none') return false;
  return ['OTEL_TRACES_EXPORTER', 'OTEL_EXPORTER_OTLP_ENDPOINT', 'OTEL_EXPORTER_OTLP_TRACES_ENDPOINT'].some(
    value,
  );
}
