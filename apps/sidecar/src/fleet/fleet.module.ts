import { Module } from '@nestjs/common';
import { FleetLink } from './fleet-link.js';

@Module({ providers: [FleetLink], exports: [FleetLink] })
export class FleetModule {}
