import { Module } from '@nestjs/common';
import { FleetModule } from '../fleet/fleet.module.js';
import { Admin } from './admin.js';

@Module({ imports: [FleetModule], providers: [Admin], exports: [Admin] })
export class AdminModule {}
